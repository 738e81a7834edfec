"""Memory-mapped files that survive being cut short. mappings.h says how."""

import os

cimport cython
from cpython.buffer cimport PyBuffer_FillInfo
from libc.errno cimport errno
from posix.mman cimport madvise
from posix.stat cimport struct_stat


cdef extern from "system/mappings.h":
    ctypedef struct Entry:
        char* start
        struct_stat then
        char* path
    Entry* map_file(int descriptor, const char* path, const char* last_words)
    void unmap_file(Entry* entry)
    bint has_changed(const Entry* entry) nogil
    Entry* take_lost()


@cython.final
cdef class Mapping:
    """A whole file, as a read-only buffer. `last_words` are printed if its change kills us."""

    cdef Entry* entry
    cdef readonly size_t address
    cdef readonly str path

    def __init__(self, int descriptor, str path, str last_words):
        self.entry = map_file(descriptor, os.fsencode(path), os.fsencode(last_words))
        if not self.entry:
            raise OSError(errno, os.strerror(errno), path)
        self.address, self.path = <size_t>self.entry.start, path

    def __dealloc__(self):
        if self.entry:
            unmap_file(self.entry)

    def __getbuffer__(self, Py_buffer* view, int flags):
        PyBuffer_FillInfo(view, self, self.entry.start, self.entry.then.st_size, True, flags)

    def size(self):
        return self.entry.then.st_size

    def advise(self, int advice, size_t start, size_t length):
        with nogil:
            madvise(self.entry.start + start, length, advice)

    def has_changed(self):
        cdef bint answer
        with nogil:
            answer = has_changed(self.entry)
        return answer


def lost():
    """The path of a mapping that has read as zeros since the last call, or None."""
    cdef Entry* entry = take_lost()
    return os.fsdecode(entry.path) if entry else None
