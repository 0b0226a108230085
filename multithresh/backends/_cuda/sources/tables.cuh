// Counting into tables: how blocks share out the tiles, and how they add without contention.
#pragma once

#include "pixels.cuh"

using Count = unsigned long long;

extern __shared__ double shared_memory[];

// A tile counts the pixels in [start, stop) along an axis.
struct Extent { Index start, stop; };

// How the launcher shares out the work. A block takes one part of one tile at a time. `words` has
// the tiles in a frame, its axes, its shape, and then an Extent for each tile and axis. Without
// them, a frame is one line of `pixels`.
struct Layout {
    const Index* words;
    Index frames, pixels, parts;

    __device__ Index parts_in_all() const { return frames * tiles() * parts; }
    __device__ Index tiles() const { return words ? words[0] : 1; }
    __device__ int axes() const { return words ? int(words[1]) : 1; }
    __device__ Index length(int axis) const { return words ? words[2 + axis] : pixels; }

    __device__ const Extent* extents(Index tile) const {
        return reinterpret_cast<const Extent*>(words + 2 + axes()) + tile * axes();
    }
};
#define LAYOUT_PARAMETERS const Index *layout_words, Index frames, Index frame_pixels, Index parts
#define LAYOUT (Layout{layout_words, frames, frame_pixels, parts})

struct Part {
    Layout layout;
    Index table, frame, number;  // tables are numbered by frame, then tile

    __device__ Part(Layout layout, Index item)
        : layout(layout), table(item / layout.parts), frame(table / layout.tiles()),
          number(item % layout.parts) {}

    // Calls visit(stretch). Neighbouring threads get neighbouring stretches.
    template <typename T, typename Visit>
    __device__ void walk(const T* image, Visit visit) const {
        const int last = layout.axes() - 1;
        const Extent* extents = layout.words ? layout.extents(table % layout.tiles()) : nullptr;
        const Extent line = extents ? extents[last] : Extent{0, layout.pixels};
        const Index per_line = stretches_in<T>(line.stop - line.start);
        Index total = per_line;
        for (int axis = 0; axis < last; ++axis) total *= extents[axis].stop - extents[axis].start;

        const Index step = layout.parts * blockDim.x;
        for (Index n = number * blockDim.x + threadIdx.x; n < total; n += step) {
            Index rest = n / per_line, origin = 0, stride = layout.length(last);
            const Index along = n - rest * per_line;
            for (int axis = last - 1; axis >= 0; --axis) {
                const Extent extent = extents[axis];
                const Index size = extent.stop - extent.start, outer = axis ? rest / size : 0;
                const Index at = extent.start + rest - outer * size;
                origin += at * stride, stride *= layout.length(axis), rest = outer;
            }
            origin += frame * stride;
            visit(nth_stretch(image, origin + line.start, line.stop - line.start, along));
        }
    }
};

// Where a window of `width` of the `size` levels begins: around the median of three of some pixels.
template <typename LevelAt>
__device__ inline int window_start(LevelAt level_at, Index pixels, int size, int width) {
    if (width >= size || pixels == 0) return 0;
    const int a = level_at(pixels / 7), b = level_at(pixels / 2), c = level_at(pixels - 1 - pixels / 5);
    const int median = clamp(c, a < b ? a : b, a < b ? b : a);
    return clamp(median - width / 2, 0, size - width);
}

// One row of a table in global memory, with a window of it held in shared memory.
//
// The levels of a 12-bit image fit in the window. Of a deeper one, the rest go to global atomics,
// whose table stays in L2.
template <typename Local, typename Global>
class Tally {
    Local* window;
    Global* cells;
    int start, width, key = 0;
    Local run = 0;

    __device__ void end_run() {
        if (run == 0) return;
        const int at = key - start;
        if (unsigned(at) < unsigned(width)) atomicAdd(window + at, run);
        else atomicAdd(cells + key, Global(run));
        run = 0;
    }

    template <typename... Tallies> friend __device__ void begin(Tallies&...);
    template <typename... Tallies> friend __device__ void finish(Tallies&...);

    // A thread clears the same cells that it handed in, so no barrier is needed between parts.
    __device__ void clear() {
        for (int i = threadIdx.x; i < width; i += blockDim.x) window[i] = 0;
    }

    __device__ void hand_in() {
        for (int i = threadIdx.x; i < width; i += blockDim.x)
            if (window[i] != 0) atomicAdd(cells + start + i, Global(window[i]));
    }

public:
    __device__ Tally(Global* cells, int shared_offset, int start, int width)
        : window(reinterpret_cast<Local*>(shared_memory) + shared_offset), cells(cells),
          start(start), width(width) {}

    // A thread merges a run of equal keys into one add, so flat images do not contend.
    __device__ void add(int new_key, Local amount = 1) {
        if (new_key != key) end_run();
        key = new_key, run += amount;
    }
};

template <typename... Tallies>
__device__ void begin(Tallies&... tallies) {
    (tallies.clear(), ...);
    __syncthreads();  // cleared before any thread adds
}

template <typename... Tallies>
__device__ void finish(Tallies&... tallies) {
    (tallies.end_run(), ...);
    __syncthreads();  // complete before any thread reads
    (tallies.hand_in(), ...);
}

// The launcher keeps parts small enough for 32-bit counts.
using Counter = Tally<unsigned, Count>;
