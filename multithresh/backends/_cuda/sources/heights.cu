// The kernels that work on heights, for frames of up to three axes. A thread takes one result.
#include "heights.cuh"

enum : int { BAND = 5 };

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
