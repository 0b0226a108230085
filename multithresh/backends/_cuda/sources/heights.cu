// The kernels that work on heights, for frames of up to three axes. A thread takes one result.
#include "pixels.cuh"

extern __shared__ double shared_memory[];

enum : int { GAP = -1, TOP = 32767, BAND = 5 };
enum : int { COUNT_BIT = 40 };  // an edge's word has its height, and a 1 in this bit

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

enum Reduction { MEAN, LEAST, GREATEST };

template <int HOW>
__global__ void __launch_bounds__(256, 4)
block_reduce(HEIGHTS_PARAMETERS, THREE_PARAMETERS(factor), short* out) {
    auto write = [=](Index n, Index, Frame own, Three block) {
        Index total = 0, count = 0;
        int least = TOP, greatest = GAP;
        const Three first = {block.z * factor_z, block.y * factor_y, block.x * factor_x};
        own.each_counted(first, THREE(factor), [&](int height, Three) {
            total += height, ++count;
            least = height < least ? height : least, greatest = height > greatest ? height : greatest;
        });
        out[n] = count == 0 ? GAP : HOW == MEAN ? (total + count / 2) / count : HOW == LEAST ? least : greatest;
    };
    EACH_RESULT(write)
}

template <typename T>
__global__ void __launch_bounds__(256, 4)
smooth(HEIGHTS_PARAMETERS, THREE_PARAMETERS(step), T* out) {
    auto write = [=](Index n, Index, Frame own, Three at) {
        int total = 0, weights = 0;
        const Three first = {at.z - step_z, at.y - step_y, at.x - step_x};
        own.each_counted(first, {1 + 2 * step_z, 1 + 2 * step_y, 1 + 2 * step_x}, [&](int height, Three k) {
            const int weight = 1 << ((k.z == 1) + (k.y == 1) + (k.x == 1));  // [1 2 1] along each axis
            total += weight * height, weights += weight;
        });
        out[n] = own(at.z, at.y, at.x) == GAP ? GAP : (total + weights / 2) / weights;
    };
    EACH_RESULT(write)
}

template <typename T>
__global__ void __launch_bounds__(256, 4)
squared_contrast(HEIGHTS_PARAMETERS, THREE_PARAMETERS(step), T* out) {
    auto write = [=](Index n, Index, Frame own, Three at) { out[n] = own.squared_contrast(at, THREE(step)); };
    EACH_RESULT(write)
}

// Writes a word for each edge and 0 elsewhere, so that one sum gives their heights and their count.
template <typename Word>
__global__ void __launch_bounds__(256, 4)
edge_words(HEIGHTS_PARAMETERS, THREE_PARAMETERS(step), const float* squared_floors, Word* out) {
    auto write = [=](Index n, Index frame, Frame own, Three at) {
        const bool is_edge = own.squared_contrast(at, THREE(step)) > squared_floors[frame];
        out[n] = is_edge ? (Word(1) << COUNT_BIT) + own(at.z, at.y, at.x) : 0;
    };
    EACH_RESULT(write)
}

// The two steps of an EdgeRule, from the wide and the near sums of those words.
template <typename Word>
__global__ void __launch_bounds__(256, 4)
edge_level(const Word* wide, const Word* near, Index frames, Index pixels, const float* guesses,
           float wide_gain, float near_gain, float wide_prior, float near_prior, float* out) {
    constexpr Word HEIGHTS = (Word(1) << COUNT_BIT) - 1;
    for (Index n = grid_thread(); n < frames * pixels; n += grid_threads()) {
        const float level = (wide_gain * float(wide[n] & HEIGHTS) + guesses[n / pixels]) /
                            (float(wide[n] >> COUNT_BIT) + wide_prior);
        out[n] = (near_gain * float(near[n] & HEIGHTS) + near_prior * level) /
                 (float(near[n] >> COUNT_BIT) + near_prior);
    }
}

// A block takes one of a frame's `parts`, and writes its sums of d|d|, d squared and 1, each plain and
// tapered. `tapers` has those of the three axes, one after the other.
template <typename T>
__global__ void __launch_bounds__(256, 4)
band_sums(HEIGHTS_PARAMETERS, THREE_PARAMETERS(step), const T* tapers, Index parts, T* out) {
    constexpr int SUMS = 6, REACH = BAND / 2;
    const Three size = {step_z ? BAND : 1, step_y ? BAND : 1, step_x ? BAND : 1};
    for (Index item = blockIdx.x; item < frames * parts; item += gridDim.x) {
        const Index frame = item / parts;
        const Frame own = {heights + frame * volume(THREE(shape)), THREE(shape)};
        // A thread's sums are its own column of shared memory.
        T* sums = shared_memory + threadIdx.x;
        for (int k = 0; k < SUMS; ++k) sums[k * blockDim.x] = 0;
        const Index first = (item - frame * parts) * blockDim.x + threadIdx.x;
        for (Index n = first; n < volume(THREE(wanted)); n += parts * blockDim.x) {
            const Three k = place_of(n, THREE(wanted)), at = {corner_z + k.z, corner_y + k.y, corner_x + k.x};
            const int height = own(at.z, at.y, at.x);
            if (height == GAP) continue;
            int total = 0, count = 0;
            const Three corner = {at.z - REACH * step_z, at.y - REACH * step_y, at.x - REACH * step_x};
            own.each_counted(corner, size, [&](int other, Three) { total += other, ++count; });
            const float band = height - float(total) / count;
            const T taper = tapers[k.z] * tapers[wanted_z + k.y] * tapers[wanted_z + wanted_y + k.x];
            auto add = [&](int sum, T term) {
                sums[2 * sum * blockDim.x] += term;
                sums[(2 * sum + 1) * blockDim.x] += term * taper;
            };
            add(0, band * fabsf(band)), add(1, band * band), add(2, 1);
        }
        __syncthreads();  // every thread has its sums
        if (threadIdx.x < SUMS) {
            T total = 0;
            for (unsigned k = 0; k < blockDim.x; ++k) total += shared_memory[threadIdx.x * blockDim.x + k];
            out[item * SUMS + threadIdx.x] = total;
        }
        __syncthreads();  // and they are read before the next part clears them
    }
}
