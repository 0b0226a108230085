// A formula of up to six arrays' pixels and their frame's numbers. The launcher appends its definition.
#include "pixels.cuh"

template <typename Real>
__device__ Real formula(const Real* pixels, const Real* numbers);

template <typename Real, typename T>
__device__ inline Real real_at(const T* array, Index at) { return array ? Real(widen(array[at])) : Real(0); }

template <typename T, typename Real>
__device__ inline void put(T* place, Real value) { *place = T(value); }

template <typename Real>
__device__ inline void put(Flag* place, Real value) { place->byte = value != 0; }

template <typename Real, typename Out, typename A, typename B, typename C, typename D, typename E, typename F>
__global__ void __launch_bounds__(256, 4)
elementwise(const A* a, const B* b, const C* c, const D* d, const E* e, const F* f, Index frames,
            Index frame_pixels, int columns, const Real* numbers, Out* out) {
    for (Index n = grid_thread(); n < frames * frame_pixels; n += grid_threads()) {
        const Real pixels[] = {real_at<Real>(a, n), real_at<Real>(b, n), real_at<Real>(c, n),
                               real_at<Real>(d, n), real_at<Real>(e, n), real_at<Real>(f, n)};
        const Real result = formula(pixels, numbers + (frames > 1 ? n / frame_pixels * columns : 0));
        put(out + n, result);
    }
}

// The same for the red, green and blue of an image that has its channels on any axis. Each colour is
// a run of `inner` items, and all the channels' runs lie side by side.
template <typename Real, typename Out, typename T>
__global__ void __launch_bounds__(256, 4)
of_colours(const T* image, Index pixels, Index channels, Index inner, const Real* numbers, Out* out) {
    for (Index n = grid_thread(); n < pixels; n += grid_threads()) {
        const Index outer = inner == 1 ? n : n / inner;
        const T* red = image + n + outer * (channels - 1) * inner;
        const Real colours[] = {Real(widen(red[0])), Real(widen(red[inner])), Real(widen(red[2 * inner]))};
        put(out + n, formula(colours, numbers));
    }
}
