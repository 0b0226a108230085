// The histogram of each tile of each frame.
#include "tables.cuh"

template <typename T>
__global__ void histogram(const T* image, const Flag* mask, LAYOUT_PARAMETERS, SCALE_PARAMETERS,
                          int size, int width, Count* tables) {
    for (Index item = blockIdx.x; item < LAYOUT.parts_in_all(); item += gridDim.x) {
        const Part part(LAYOUT, item);
        const Bins<Value<T>> bins(SCALE_OF(part.frame), size);
        auto level_at = [&](Index n) { return bins.level(widen(image[part.frame * frame_pixels + n])); };
        const int start = window_start(level_at, frame_pixels, size, width);
        Counter counter(tables + part.table * size, 0, start, width);
        begin(counter);
        part.walk(image, [&](Stretch stretch) {
            const Pixels<T> pixels(image, mask, stretch);
#pragma unroll
            for (int lane = 0; lane < LANES<T>; ++lane)
                if (pixels.counts(lane)) counter.add(bins.level(pixels[lane]));
        });
        finish(counter);
    }
}
