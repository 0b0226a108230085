// Counting into tables: how blocks share out the tiles, and how they add without contention.
#pragma once

#include "pixels.cuh"

using Count = unsigned long long;

extern __shared__ double shared_memory[];

// The launcher's `layout`: frames, tiles in each, parts of each tile, axes, the frame's shape,
// and then, for each tile and axis, an Extent. A block takes one part at a time.
struct Layout {
    const Index* words;

    __device__ Index parts_in_all() const { return words[0] * tiles() * parts(); }
    __device__ Index tiles() const { return words[1]; }
    __device__ Index parts() const { return words[2]; }
    __device__ int axes() const { return int(words[3]); }
    __device__ Index length(int axis) const { return words[4 + axis]; }
};

// A tile counts the pixels in [start, stop), whose neighbours may lie in [floor, ceiling).
struct Extent { Index start, stop, floor, ceiling; };

// Where a stretch lies: a bit for each earlier axis on which it has no neighbour below or
// above, and how many pixels of its line lie before lane 0, and from lane 0 on.
struct Place {
    unsigned long long at_floor, at_ceiling;
    Index before, onward;
};

struct Part {
    Layout layout;
    Index table, frame, number;  // tables are numbered by frame, then tile

    __device__ Part(Layout layout, Index item)
        : layout(layout), table(item / layout.parts()), frame(table / layout.tiles()),
          number(item % layout.parts()) {}

    // Calls visit(stretch, place). Neighbouring threads get neighbouring stretches.
    template <typename T, typename Visit>
    __device__ void walk(const T* image, Visit visit) const {
        const int last = layout.axes() - 1;
        const Extent* extents = reinterpret_cast<const Extent*>(layout.words + 5 + last) +
                                table % layout.tiles() * layout.axes();
        const Extent line = extents[last];
        const Index per_line = stretches_in<T>(line.stop - line.start);
        Index total = per_line;
        for (int axis = 0; axis < last; ++axis) total *= extents[axis].stop - extents[axis].start;

        const Index step = layout.parts() * blockDim.x;
        for (Index n = number * blockDim.x + threadIdx.x; n < total; n += step) {
            Index rest = n / per_line, origin = 0, stride = layout.length(last);
            const Index along = n - rest * per_line;
            Place place = {};
            for (int axis = last - 1; axis >= 0; --axis) {
                const Extent extent = extents[axis];
                const Index size = extent.stop - extent.start, outer = axis ? rest / size : 0;
                const Index at = extent.start + rest - outer * size;
                place.at_floor |= Count(at == extent.floor) << axis;
                place.at_ceiling |= Count(at + 1 == extent.ceiling) << axis;
                origin += at * stride, stride *= layout.length(axis), rest = outer;
            }
            origin += frame * stride;
            const Stretch stretch =
                nth_stretch(image, origin + line.start, line.stop - line.start, along);
            place.before = stretch.first - origin - line.floor;
            place.onward = origin + line.ceiling - stretch.first;
            visit(stretch, place);
        }
    }
};

// One row of a table in global memory, with a window of it held in shared memory.
//
// An 8-bit table fits in the window. A 16-bit one cannot, so the window covers the levels where
// such data mostly lies and the rest go to global atomics, whose table stays in L2.
// Each thread also merges a run of equal keys into one add, so flat images do not contend.
template <typename Local, typename Global>
class Tally {
    Local* window;
    Global* cells;
    int start, width, key = 0;
    Local run = 0;

    __device__ void end_run() {
        if (run == 0) return;
        if (unsigned(key - start) < unsigned(width)) atomicAdd(window + (key - start), run);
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
