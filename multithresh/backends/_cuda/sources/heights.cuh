// Reading the heights of frames of up to three axes.
#pragma once

#include "pixels.cuh"

extern __shared__ double shared_memory[];

enum : int { GAP = -1, TOP = 32767 };

// Three numbers, one for each axis of a frame.
struct Three { int z, y, x; };
#define THREE_PARAMETERS(name) int name##_z, int name##_y, int name##_x
#define THREE(name) (Three{name##_z, name##_y, name##_x})

__device__ inline Index volume(Three shape) { return Index(shape.z) * shape.y * shape.x; }

__device__ inline Three place_of(Index n, Three shape) {
    const Index line = n / shape.x, plane = line / shape.y;
    return {int(plane), int(line - plane * shape.y), int(n - line * shape.x)};
}

// One frame's heights. Its border repeats the last pixel.
struct Frame {
    const short* heights;
    Three shape;

    __device__ int operator()(int z, int y, int x) const {
        const Index line = Index(clamp(z, 0, shape.z - 1)) * shape.y + clamp(y, 0, shape.y - 1);
        return heights[line * shape.x + clamp(x, 0, shape.x - 1)];
    }

    // Calls visit(height, offset) for those that count, from a corner on.
    template <typename Visit>
    __device__ void each_counted(Three corner, Three size, Visit visit) const {
#pragma unroll 1
        for (int z = 0; z < size.z; ++z)
#pragma unroll 1
            for (int y = 0; y < size.y; ++y)
#pragma unroll 1
                for (int x = 0; x < size.x; ++x)
                    if (const int height = (*this)(corner.z + z, corner.y + y, corner.x + x); height != GAP)
                        visit(height, Three{z, y, x});
    }

    // A neighbour that does not count is replaced by the pixel itself. `step` is 1 or 0 on each axis.
    __device__ float squared_contrast(Three at, Three step) const {
        const int own = (*this)(at.z, at.y, at.x);
        auto squared = [&](int z, int y, int x) {
            const int before = (*this)(at.z - z, at.y - y, at.x - x), after = (*this)(at.z + z, at.y + y, at.x + x);
            const float change = (after == GAP ? own : after) - (before == GAP ? own : before);
            return change * change;
        };
        return own == GAP ? 0.f : squared(step.z, 0, 0) + squared(0, step.y, 0) + squared(0, 0, step.x);
    }
};

// The results cover `wanted` pixels from a `corner` on, or so many blocks.
#define HEIGHTS_PARAMETERS \
    const short *heights, Index frames, THREE_PARAMETERS(shape), THREE_PARAMETERS(corner), THREE_PARAMETERS(wanted)

// Calls write(n, frame, its heights, place) for the nth result.
#define EACH_RESULT(write)                                                                       \
    for (Index n = grid_thread(); n < frames * volume(THREE(wanted)); n += grid_threads()) {     \
        const Index frame = n / volume(THREE(wanted));                                           \
        const Three at = place_of(n - frame * volume(THREE(wanted)), THREE(wanted));             \
        write(n, frame, Frame{heights + frame * volume(THREE(shape)), THREE(shape)},             \
              Three{corner_z + at.z, corner_y + at.y, corner_x + at.x});                         \
    }
