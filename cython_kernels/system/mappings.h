/* Read-only mappings of files that another program may change while they are in use.
 *
 * A read past the end of a file that was cut short raises SIGBUS, and so does a failed disk. The
 * handler then puts zeros in the mapping's place, on which every kernel is safe, and marks it as
 * lost, for the caller to report. A file that is overwritten can give a kernel a wild index. Nothing
 * can go on after that SIGSEGV, so the handler names the file and exits.
 *
 * Handlers walk the list on any thread, so an entry is never freed. All else needs the GIL.
 */
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#ifdef __APPLE__
#define st_mtim st_mtimespec
#endif

typedef struct Entry {
    char* volatile start; /* NULL once it is unmapped */
    struct stat then;
    char *path, *last_words;
    volatile sig_atomic_t is_lost;
    struct Entry* next;
} Entry;

static Entry* volatile entries;
static volatile sig_atomic_t has_news;
static struct sigaction earlier[2]; /* for SIGBUS, and for SIGSEGV */

/* A file that was removed, or had another renamed over it, lives on in its mapping. */
static int has_changed(const Entry* entry) {
    const struct stat* then = &entry->then;
    struct stat now;
    if (stat(entry->path, &now) || now.st_ino != then->st_ino) return 0;
    return now.st_size != then->st_size || now.st_mtim.tv_sec != then->st_mtim.tv_sec ||
           now.st_mtim.tv_nsec != then->st_mtim.tv_nsec;
}

static void on_fault(int number, siginfo_t* info, void* context) {
    const int zeros = MAP_PRIVATE | MAP_ANON | MAP_FIXED;
    char* address = info->si_addr;
    for (Entry* entry = entries; entry && number == SIGBUS; entry = entry->next) {
        char* start = entry->start;
        if (start && start <= address && address < start + entry->then.st_size) {
            entry->is_lost = 1;
            has_news = 1;
            if (mmap(start, entry->then.st_size, PROT_READ, zeros, -1, 0) != MAP_FAILED) return;
        }
    }
    for (Entry* entry = entries; entry; entry = entry->next) {
        if (entry->start && has_changed(entry)) {
            if (write(2, entry->last_words, strlen(entry->last_words)) < 0) _exit(1);
            _exit(2);
        }
    }
    /* It is none of ours. The earlier handler may pass it back, and must not get it twice. */
    sigaction(number, &earlier[number == SIGSEGV], NULL);
    earlier[number == SIGSEGV] = (struct sigaction){.sa_handler = SIG_DFL};
    raise(number);
}

static void listen_for(int number) {
    struct sigaction ours = {.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO}, theirs;
    sigaction(number, &ours, &theirs);
    if (theirs.sa_sigaction != on_fault) earlier[number == SIGSEGV] = theirs;
}

/* The whole file. It keeps no descriptor, as a process may have few. NULL on an error. */
static Entry* map_file(int descriptor, const char* path, const char* last_words) {
    Entry* entry = calloc(1, sizeof(Entry));
    void* start = MAP_FAILED;
    if (!entry) return NULL;
    entry->path = strdup(path);
    entry->last_words = strdup(last_words);
    if (entry->path && entry->last_words && !fstat(descriptor, &entry->then))
        start = mmap(NULL, entry->then.st_size, PROT_READ, MAP_SHARED, descriptor, 0);
    if (start == MAP_FAILED) return NULL;
    entry->start = start;
    entry->next = entries;
    entries = entry;
    listen_for(SIGBUS);
    listen_for(SIGSEGV);
    return entry;
}

static void unmap_file(Entry* entry) {
    char* start = entry->start;
    entry->start = NULL;
    munmap(start, entry->then.st_size);
}

/* One that has been lost since the last call, or NULL. */
static Entry* take_lost(void) {
    Entry* found = NULL;
    if (!has_news) return NULL;
    has_news = 0;
    for (Entry* entry = entries; entry; entry = entry->next) {
        if (entry->is_lost) found = entry;
        entry->is_lost = 0;
    }
    return found;
}
