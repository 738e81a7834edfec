# Checked pointers into NumPy arrays. Every array enters the kernels through these.
# The caller keeps the array alive.

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int64_t


cdef void* _address(array, str dtype, int64_t count, int flags) except? NULL:
    cdef Py_buffer view
    if array.dtype != dtype or array.size < count or not array.flags.aligned:
        raise ValueError(f"a kernel needs {count} of {dtype}, not {array.size} of {array.dtype}")
    PyObject_GetBuffer(array, &view, flags | PyBUF_C_CONTIGUOUS)
    cdef void* address = view.buf
    PyBuffer_Release(&view)
    return address


cdef const void* reading(array, str dtype, int64_t count) except? NULL:
    return _address(array, dtype, count, 0)


cdef void* writing(array, str dtype, int64_t count) except? NULL:
    return _address(array, dtype, count, PyBUF_WRITABLE)


cdef inline const void* optional(array, str dtype, int64_t count) except? NULL:
    if array is None:
        return NULL
    return reading(array, dtype, count)
