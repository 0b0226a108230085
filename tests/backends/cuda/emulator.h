// Runs a CUDA kernel on the CPU, for tests: block after block, with a fiber for each thread.
//
// Under ThreadSanitizer each fiber counts as a thread and only __syncthreads orders them, so a
// missing barrier or a plain add is reported even though this schedule gives the right answer.
#pragma once

#include <math.h>
#include <sanitizer/asan_interface.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

#include <type_traits>
#include <utility>

#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#define TSAN(call) call
#else
#define TSAN(call)
#endif
#define UNWATCHED __attribute__((no_sanitize("thread"), noinline))

#define __global__
#define __device__
#define __shared__
#define __launch_bounds__(...)

struct Flag;
struct Half;
struct Dimension { unsigned x; };
static Dimension threadIdx, blockIdx, blockDim, gridDim;
alignas(16) double shared_memory[49152 / sizeof(double)];

namespace emulator {

constexpr unsigned MOST_THREADS = 1024, STACK = 1 << 16;

struct Fiber {
    ucontext_t context;
    void *stack, *watcher;
    unsigned barriers;
    bool done;
};

static Fiber fibers[MOST_THREADS], scheduler;
static void (*kernel_call)();

// Set and read by the stand-in. Muted, global atomics do nothing, which leaves the plain writes.
struct Controls { unsigned long long flushes, is_muted, first_block, last_block, global_atomics, shared_atomics; };
static Controls* controls;

// Takes subnormal floats for 0 from here on, as CuPy's -ftz=true does. Each fiber has its own mode.
UNWATCHED static void flush_subnormals() {
#ifdef __SSE__
    _mm_setcsr(_mm_getcsr() | 0x8040);
#else
    __builtin_aarch64_set_fpcr(__builtin_aarch64_get_fpcr() | 1 << 24);
#endif
}

UNWATCHED static bool may_add(const void* at) {
    if (at >= shared_memory && at < shared_memory + sizeof shared_memory / sizeof(double)) {
        ++controls->shared_atomics;
        return true;
    }
    ++controls->global_atomics;
    return !controls->is_muted;
}

static char block_start, block_end, barrier_tokens[2];

UNWATCHED static void switch_to(Fiber& from, Fiber& to) {
    TSAN(__tsan_switch_to_fiber(to.watcher, __tsan_switch_to_fiber_no_sync));
    swapcontext(&from.context, &to.context);
}

UNWATCHED static void run_thread() {
    if (controls->flushes) flush_subnormals();
    for (Fiber& self = fibers[threadIdx.x];;) {  // fibers are reused from block to block
        TSAN(__tsan_acquire(&block_start));
        kernel_call();
        TSAN(__tsan_release(&block_end));
        self.done = true;
        switch_to(self, scheduler);
    }
}

// Returns false if the threads did not all meet the same barriers.
UNWATCHED static bool run_block(unsigned shared_bytes) {
    ASAN_UNPOISON_MEMORY_REGION(shared_memory, sizeof shared_memory);
    memset(shared_memory, 0xA5, sizeof shared_memory);  // a GPU does not clear it either
    ASAN_POISON_MEMORY_REGION((char*)shared_memory + shared_bytes, sizeof shared_memory - shared_bytes);
    TSAN(__tsan_release(&block_start));
    for (unsigned i = 0; i < blockDim.x; ++i) fibers[i].done = false, fibers[i].barriers = 0;
    unsigned done = 0;
    while (!done)
        for (threadIdx.x = 0; threadIdx.x < blockDim.x; ++threadIdx.x) {
            switch_to(scheduler, fibers[threadIdx.x]);
            done += fibers[threadIdx.x].done;
        }
    TSAN(__tsan_acquire(&block_end));
    return done == blockDim.x;
}

UNWATCHED static bool run_grid(unsigned blocks, unsigned threads, unsigned shared_bytes) {
    gridDim.x = blocks, blockDim.x = threads;
    TSAN(scheduler.watcher = __tsan_get_current_fiber());
    for (Fiber* fiber = fibers; fiber < fibers + threads; ++fiber) {
        getcontext(&fiber->context);
        fiber->context.uc_stack = {fiber->stack = malloc(STACK), 0, STACK};
        makecontext(&fiber->context, run_thread, 0);
        TSAN(fiber->watcher = __tsan_create_fiber(0));
    }
    bool agreed = true;
    for (blockIdx.x = controls->first_block; agreed && blockIdx.x <= controls->last_block; ++blockIdx.x)
        agreed = run_block(shared_bytes);
    for (Fiber* fiber = fibers; fiber < fibers + threads; ++fiber) {
        TSAN(__tsan_destroy_fiber(fiber->watcher));
        free(fiber->stack);
    }
    return agreed;
}

// Writes a parameter's type as NumPy would, such as "u2", after a * if it is a pointer.
template <typename Parameter>
static char* describe(char* text) {
    using T = std::remove_cv_t<std::remove_pointer_t<Parameter>>;
    const char kind = std::is_same_v<T, Flag> || std::is_same_v<T, bool> ? 'b'
                      : std::is_same_v<T, Half> || std::is_floating_point_v<T> ? 'f'
                      : std::is_signed_v<T> ? 'i' : 'u';
    return text + sprintf(text, "%s%c%zu ", std::is_pointer_v<Parameter> ? "*" : "", kind, sizeof(T));
}

template <typename... Parameters>
static void signature(void (*)(Parameters...), char* text) { ((text = describe<Parameters>(text)), ...); }

template <typename... Parameters, size_t... I>
static void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<I...>) {
    kernel(*static_cast<Parameters*>(arguments[I])...);
}

template <typename... Parameters>
static void call(void (*kernel)(Parameters...), void** arguments) {
    call(kernel, arguments, std::index_sequence_for<Parameters...>());
}

}  // namespace emulator

UNWATCHED static void __syncthreads() {
    emulator::Fiber& self = emulator::fibers[threadIdx.x];
    // Tokens alternate, or a thread that has run on to the next barrier would seem to be waited for.
    [[maybe_unused]] char* token = &emulator::barrier_tokens[self.barriers++ % 2];
    TSAN(__tsan_release(token));
    emulator::switch_to(self, emulator::scheduler);
    TSAN(__tsan_acquire(token));
}

// As on a GPU, these order nothing, and exist for these types only.
inline void atomicAdd(unsigned* at, unsigned n) {
    if (emulator::may_add(at)) __atomic_fetch_add(at, n, __ATOMIC_RELAXED);
}
inline void atomicAdd(unsigned long long* at, unsigned long long n) {
    if (emulator::may_add(at)) __atomic_fetch_add(at, n, __ATOMIC_RELAXED);
}
inline void atomicAdd(double* at, double n) {
    if (!emulator::may_add(at)) return;
    double sum;
    __atomic_load(at, &sum, __ATOMIC_RELAXED);
    sum += n;  // fibers never switch in between
    __atomic_store(at, &sum, __ATOMIC_RELAXED);
}

inline float __uint_as_float(unsigned bits) {
    float value;
    memcpy(&value, &bits, sizeof value);
    return value;
}

#define EXPORT_KERNEL(...)                                                                   \
    extern "C" void signature(char* text) { emulator::signature(__VA_ARGS__, text); }        \
    extern "C" bool launch(unsigned blocks, unsigned threads, unsigned shared, void** given,   \
                           emulator::Controls* controls) {                                   \
        emulator::controls = controls;                                                       \
        static void** arguments;                                                             \
        arguments = given;                                                                   \
        emulator::kernel_call = [] { emulator::call(__VA_ARGS__, arguments); };              \
        return emulator::run_grid(blocks, threads, shared);                                  \
    }
