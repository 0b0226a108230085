// Replacing each pixel by its bin's entry in the table of its frame.
#include "pixels.cuh"

// Entries are only copied, so `Bits` is the unsigned type of their size.
template <typename T, typename Bits>
__global__ void lookup(const T* image, Index frames, Index pixels, SCALE_PARAMETERS,
                       const Value<T>* cuts, int size, const Bits* tables, bool keep_non_finite,
                       Bits* out) {
    constexpr int N = LANES<T>;
    const Index per_frame = stretches_in<T>(pixels);
    for (Index n = grid_thread(); n < frames * per_frame; n += grid_threads()) {
        const Index frame = n / per_frame;
        const Bins<Value<T>> bins(SCALE_OF(frame), size, cuts ? cuts + frame * (size - 1) : nullptr);
        const Stretch stretch = nth_stretch(image, frame * pixels, pixels, n - frame * per_frame);
        const Pack<T, N> pack = load<N>(image, stretch);
        Pack<Bits, N> result;
#pragma unroll
        for (int lane = 0; lane < N; ++lane) {
            result.at[lane] = tables[frame * size + bins(widen(pack.at[lane]))];
            if constexpr (sizeof(Bits) == sizeof(T))
                if (keep_non_finite && !is_finite(widen(pack.at[lane])))
                    memcpy(&result.at[lane], &pack.at[lane], sizeof(T));
        }
        store(out, stretch, result);
    }
}
