// A formula of up to six arrays' pixels and their frame's numbers. The launcher appends its definition.
#include "pixels.cuh"

__device__ inline float formula(const float* pixels, const float* numbers);

template <typename T>
__device__ inline float float_at(const T* array, Index at) { return array ? float(widen(array[at])) : 0.f; }

template <typename T>
__device__ inline void put(T* place, float value) { *place = T(value); }

__device__ inline void put(Flag* place, float value) { place->byte = value != 0; }

template <typename Out, typename A, typename B, typename C, typename D, typename E, typename F>
__global__ void __launch_bounds__(256, 4)
elementwise(const A* a, const B* b, const C* c, const D* d, const E* e, const F* f, Index frames,
            Index frame_pixels, int columns, const float* numbers, Out* out) {
    for (Index n = grid_thread(); n < frames * frame_pixels; n += grid_threads()) {
        const float pixels[] = {float_at(a, n), float_at(b, n), float_at(c, n),
                                float_at(d, n), float_at(e, n), float_at(f, n)};
        const float result = formula(pixels, numbers + (frames > 1 ? n / frame_pixels * columns : 0));
        put(out + n, result);
    }
}
