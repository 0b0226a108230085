// Algorithm 1 of the paper on Kohler's method, for a plane of bytes: each pair of neighbours adds
// to every threshold that separates it. A block counts in shared memory, as our own kernels do.
using Count = unsigned long long;

extern __shared__ double shared_memory[];

constexpr int LEVELS = 256;

__device__ inline void add_pair(int a, int b, unsigned* contrast, unsigned* boundary) {
    const int low = a < b ? a : b, high = a < b ? b : a;
    for (int t = low; t < high; ++t) {
        atomicAdd(contrast + t, unsigned(high - t < t - low ? high - t : t - low));
        atomicAdd(boundary + t, 1u);
    }
}

// `table` has the summed contrast of each threshold, and then the pairs on its boundary.
template <typename T>
__global__ void algorithm_1(const T* image, int rows, int columns, Count* table) {
    unsigned* own = reinterpret_cast<unsigned*>(shared_memory);
    for (int i = threadIdx.x; i < 2 * LEVELS; i += blockDim.x) own[i] = 0;
    __syncthreads();
    for (int y = blockIdx.x; y < rows; y += gridDim.x) {
        const T* row = image + (long long)y * columns;
        for (int x = threadIdx.x; x < columns; x += blockDim.x) {
            if (x + 1 < columns) add_pair(row[x], row[x + 1], own, own + LEVELS);
            if (y + 1 < rows) add_pair(row[x], row[x + columns], own, own + LEVELS);
        }
    }
    __syncthreads();
    for (int i = threadIdx.x; i < 2 * LEVELS; i += blockDim.x) atomicAdd(table + i, Count(own[i]));
}
