// Reading pixels: their types, vector loads and stores, and the bin that a value falls in.
#pragma once

using Index = long long;

// Storage types that are widened as they are read.
struct Flag { unsigned char byte; };
struct Half { unsigned short bits; };

template <typename T>
__device__ inline T widen(T value) { return value; }

__device__ inline unsigned char widen(Flag flag) { return flag.byte != 0; }

__device__ inline float widen(Half half) {
    const unsigned exponent = half.bits >> 10 & 31, fraction = half.bits & 1023;
    const float magnitude = exponent == 0
        ? fraction * 0x1p-24f
        : __uint_as_float((exponent == 31 ? 255 : exponent + 112) << 23 | fraction << 13);
    return half.bits >> 15 ? -magnitude : magnitude;
}

template <typename T>
using Value = decltype(widen(T{}));

template <typename V>
constexpr bool IS_FLOAT = V(0.5) != V(0);

template <typename V>
__device__ inline bool is_finite(V value) { return value - value == 0; }

// Each thread takes this many pixels at a time: 16 bytes, the widest load.
template <typename T>
constexpr int LANES = 16 / sizeof(T);

template <typename T, int N>
struct alignas(sizeof(T) * N < 16 ? sizeof(T) * N : 16) Pack { T at[N]; };

// N pixels from `first` on, of which those in lanes [from, to) exist.
struct Stretch {
    Index first;
    int from, to;

    __device__ bool has(int lane) const { return from <= lane && lane < to; }
};

// The `count` pixels from `start` on are covered by this many stretches, however aligned.
template <typename T>
__device__ inline Index stretches_in(Index count) { return (count + 2 * LANES<T> - 2) / LANES<T>; }

// Stretches begin at multiples of 16 bytes in memory, so a view that does not loses no speed.
template <typename T>
__device__ inline Stretch nth_stretch(const T* image, Index start, Index count, Index n) {
    const int skew = reinterpret_cast<unsigned long long>(image + start) / sizeof(T) % LANES<T>;
    const Index at = n * LANES<T> - skew, left = count - at;
    return {start + at, at < 0 ? skew : 0, int(left < 0 ? 0 : left < LANES<T> ? left : LANES<T>)};
}

template <int N, typename T>
__device__ inline bool is_one_access(const T* array, Stretch stretch) {
    return stretch.from == 0 && stretch.to == N &&
           reinterpret_cast<unsigned long long>(array + stretch.first) % alignof(Pack<T, N>) == 0;
}

template <int N, typename T>
__device__ inline Pack<T, N> load(const T* array, Stretch stretch) {
    if (is_one_access<N>(array, stretch))
        return *reinterpret_cast<const Pack<T, N>*>(array + stretch.first);
    Pack<T, N> pack = {};
#pragma unroll
    for (int lane = 0; lane < N; ++lane)
        if (stretch.has(lane)) pack.at[lane] = array[stretch.first + lane];
    return pack;
}

template <int N, typename T>
__device__ inline void store(T* array, Stretch stretch, const Pack<T, N>& pack) {
    if (is_one_access<N>(array, stretch)) {
        *reinterpret_cast<Pack<T, N>*>(array + stretch.first) = pack;
        return;
    }
#pragma unroll
    for (int lane = 0; lane < N; ++lane)
        if (stretch.has(lane)) array[stretch.first + lane] = pack.at[lane];
}

// A stretch's values, and a bit for each lane that exists, is finite and is not masked.
template <typename T>
struct Pixels {
    Pack<T, LANES<T>> pack;
    unsigned counted = 0;

    __device__ Pixels(const T* image, const Flag* mask, Stretch stretch)
        : pack(load<LANES<T>>(image, stretch)) {
        Pack<Flag, LANES<T>> shown = {};
        if (mask) shown = load<LANES<T>>(mask, stretch);
#pragma unroll
        for (int lane = 0; lane < LANES<T>; ++lane)
            if (stretch.has(lane) && is_finite((*this)[lane]) && (!mask || shown.at[lane].byte))
                counted |= 1u << lane;
    }

    __device__ Value<T> operator[](int lane) const { return widen(pack.at[lane]); }
    __device__ bool counts(int lane) const { return counted >> lane & 1; }
};

// How many of the ascending `cuts` lie below `value`. None does for NaN.
template <typename V>
__device__ inline int count_below(const V* cuts, int count, V value) {
    int low = 0;
    while (low < count) {
        const int middle = (low + count) / 2;
        if (cuts[middle] < value) low = middle + 1; else count = middle;
    }
    return low;
}

// One frame's bins. With a `scale` they are levels, and `values` has each frame's bottom and
// top. With none, `values` has each frame's thresholds.
template <typename V>
struct Bins {
    const V* cuts = nullptr;
    V bottom = 0, top = 0;
    double factor = 0, second_factor = 0, origin = 0;
    int shift = 0, last;

    __device__ Bins(const V* values, const double* scale, int size, Index frame) : last(size - 1) {
        if (!scale) {
            cuts = values + frame * last;
            return;
        }
        bottom = values[2 * frame], top = values[2 * frame + 1];
        scale += 4 * frame;
        factor = scale[0], second_factor = scale[1], origin = scale[2], shift = int(scale[3]);
    }

    __device__ int level(V value) const {
        value = value > top ? top : value > bottom ? value : bottom;
        if constexpr (IS_FLOAT<V>) {
            // Scaling by a power of two is exact, unless a tiny value underflows.
            const double scaled = ceil(value * factor * second_factor);
            return int((value > 0 && scaled == 0 ? 1 : scaled) - origin);
        } else if constexpr (sizeof(V) <= 4) {
            return (unsigned(value) - unsigned(bottom)) >> shift;
        } else {
            return ((unsigned long long)value - (unsigned long long)bottom) >> shift;
        }
    }

    __device__ int operator()(V value) const {
        return last == 0 ? 0 : cuts ? count_below(cuts, last, value) : level(value);
    }
};

__device__ inline Index grid_thread() { return Index(blockIdx.x) * blockDim.x + threadIdx.x; }
__device__ inline Index grid_threads() { return Index(gridDim.x) * blockDim.x; }
