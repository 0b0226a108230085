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

// CuPy has subnormal floats flushed to 0 in all arithmetic, comparisons too. So floats are
// ordered and binned by their bits, which also agrees with the CPU and needs no doubles.
template <int BYTES> struct Format;
template <> struct Format<4> { using Bits = int; static constexpr int FRACTION = 23, BIAS = 127; };
template <> struct Format<8> { using Bits = Index; static constexpr int FRACTION = 52, BIAS = 1023; };

template <typename V>
__device__ inline auto bits_of(V value) {
    typename Format<sizeof(V)>::Bits bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

// A float's bits without its sign.
template <typename V>
__device__ inline auto magnitude_of(V value) { return decltype(bits_of(value))(bits_of(value) & (~0ull >> (65 - 8 * sizeof(V)))); }

// An integer that has a value's place in the order. For a float it is the sign and the magnitude.
template <typename V>
__device__ inline auto rank(V value) {
    if constexpr (IS_FLOAT<V>) return bits_of(value) < 0 ? -magnitude_of(value) : magnitude_of(value);
    else return value;
}

template <typename V>
constexpr auto INFINITE = typename Format<sizeof(V)>::Bits(2 * Format<sizeof(V)>::BIAS + 1)
                          << Format<sizeof(V)>::FRACTION;

template <typename V>
__device__ inline bool is_finite(V value) {
    if constexpr (IS_FLOAT<V>) return magnitude_of(value) < INFINITE<V>;
    else return true;
}

// a > b, where only a may be NaN.
template <typename V>
__device__ inline bool exceeds(V a, V b) {
    if constexpr (IS_FLOAT<V>) return rank(a) > rank(b) && rank(a) <= INFINITE<V>;
    else return a > b;
}

template <typename V>
__device__ inline double as_double(V value) {
    if constexpr (IS_FLOAT<V> && sizeof(V) == 4)
        if (-(1 << 23) < rank(value) && rank(value) < 1 << 23) return rank(value) * 0x1p-149;
    return double(value);
}

// A value that was passed in the first bytes of a word.
template <typename V>
__device__ inline V from_word(Index word) {
    V value;
    memcpy(&value, &word, sizeof value);
    return value;
}

template <typename V>
__device__ inline V clamp(V value, V low, V high) {
    const V capped = value > high ? high : value;
    return capped < low ? low : capped;
}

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
        if (exceeds(value, cuts[middle])) low = middle + 1; else count = middle;
    }
    return low;
}

// The launcher's words for a frame's levels. They come by value, unless the frames differ.
struct Scale { Index bottom, top, origin, exponent; };
#define SCALE_PARAMETERS \
    const Index *scales, Index bottom_word, Index top_word, Index origin_word, Index exponent_word
#define SCALE_OF(frame)                                             \
    (scales ? reinterpret_cast<const Scale*>(scales)[frame]         \
            : Scale{bottom_word, top_word, origin_word, exponent_word})

// One frame's bins: between `cuts` if there are any, and else its levels.
template <typename V>
struct Bins {
    const V* cuts;
    V bottom, top;
    Index origin;
    int exponent, last;

    __device__ Bins(Scale scale, int size, const V* cuts = nullptr)
        : cuts(cuts), bottom(from_word<V>(scale.bottom)), top(from_word<V>(scale.top)),
          origin(scale.origin), exponent(int(scale.exponent)), last(size - 1) {}

    // Whatever the value, this lies in the table. NaN has the lowest level.
    __device__ int level(V value) const { return level_of_number(exceeds(value, bottom) ? value : bottom); }

    // The same, for a caller that has no use for the level of NaN.
    __device__ int level_of_number(V value) const {
        const auto place = clamp(rank(value), rank(bottom), rank(top));
        if constexpr (IS_FLOAT<V>) {
            // The value is +-digits * 2^power, and its level the ceiling of that over 2^exponent.
            // A shift takes the floor, so that is the negated floor of the negated value.
            using F = Format<sizeof(V)>;
            using Bits = typename F::Bits;
            const Bits magnitude = place < 0 ? -place : place;
            const int field = int(magnitude >> F::FRACTION), normal = field > 0 ? field : 1;
            const Bits digits = magnitude - (Bits(normal - 1) << F::FRACTION);
            const Bits negated = place < 0 ? digits : -digits;
            const int shift = clamp(exponent - (normal - F::BIAS - F::FRACTION), -F::FRACTION - 6, F::FRACTION + 2);
            const int right = shift > 0 ? shift : 0, left = right - shift;
            const Bits floor = Bits((unsigned long long)negated << left) >> right;
            return int(clamp<Bits>(-floor - Bits(origin), 0, last));
        } else if constexpr (sizeof(V) <= 4) {
            return clamp<unsigned>((unsigned(place) - unsigned(bottom)) >> exponent, 0, last);
        } else {
            using Unsigned = unsigned long long;
            return int(clamp<Unsigned>((Unsigned(place) - Unsigned(bottom)) >> exponent, 0, last));
        }
    }

    __device__ int operator()(V value) const {
        return last == 0 ? 0 : cuts ? count_below(cuts, last, value) : level(value);
    }
};

__device__ inline Index grid_thread() { return Index(blockIdx.x) * blockDim.x + threadIdx.x; }
__device__ inline Index grid_threads() { return Index(gridDim.x) * blockDim.x; }
