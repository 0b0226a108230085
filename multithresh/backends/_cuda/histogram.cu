// The histogram of each tile of each frame.
#include "tables.cuh"

template <typename T>
__global__ void histogram(const T* image, const Flag* mask, const Index* layout_words,
                          const Value<T>* bounds, const double* scale, int size, int start,
                          int width, Count* tables) {
    const Layout layout = {layout_words};
    for (Index item = blockIdx.x; item < layout.parts_in_all(); item += gridDim.x) {
        const Part part(layout, item);
        const Bins<Value<T>> bins(bounds, scale, size, part.frame);
        Counter counter(tables + part.table * size, 0, start, width);
        begin(counter);
        part.walk(image, [&](Stretch stretch, Place) {
            const Pixels<T> pixels(image, mask, stretch);
#pragma unroll
            for (int lane = 0; lane < LANES<T>; ++lane)
                if (pixels.counts(lane)) counter.add(bins.level(pixels[lane]));
        });
        finish(counter);
    }
}
