// The arithmetic loops, written once for any real type T, lane count W and stored type S.
// Python builds every table and picks every coefficient; module.cpp checks them.
#pragma once
#include <cstdint>
#include <cstring>
#include <initializer_list>
#include <type_traits>

#define INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 24")

using Index = std::int32_t;
using Size = std::int64_t;

// One output site. Direction d < 4 hops forward along x, y, z, t; d >= 4 hops backward.
// edge[d] is -1 inside a sub-lattice, else the place of the half spinor in the halo.
struct Row { Index site, neighbour[8], edge[8]; };
struct FaceRow { Index site, direction; };
// Across an edge, lane l takes lane source[l] of (own lanes, received lanes).
// `width` lanes travel to another rank, and they are lanes sent[0 .. width).
struct Crossing { Index width, source[16], sent[16]; };
// work[target] = sum of coefficient * work[source] over a run of equal targets.
struct Term { Index target, source; };

struct Hop {
  void *out;
  const void *in, *x, *y, *links, *halo;
  const Row *rows;
  const Crossing *crossings;
  Size count, columns, lookahead;  // rows to prefetch ahead; 0 for none
  double diagonal[2], hopping[2], x_scale, y_scale;  // [0] upper spins, [1] lower spins
  bool measure;
  double norm_squared;
};

struct Faces {
  void *out;
  const void *in, *links;
  const FaceRow *rows;
  const Crossing *crossings;
  Size count, columns;
};

struct Combine {
  void *work;
  const Term *terms;
  const double *coefficients;
  Size count, length;
};

struct Transpose {
  void *packed, *natural;
  const Index *sites;
  Size count, columns, components;
  Size first, width;  // the packed components that a natural site holds
  double scale[2];    // [0] for the first twelve packed components, [1] for the rest
  bool unpack, natural_single;
};

// gamma_mu = [[0, B], [B^H, 0]]; row r of B holds i^POWER in column COLUMN.
constexpr int COLUMN[4][2] = {{0, 1}, {0, 1}, {1, 0}, {1, 0}};
constexpr int POWER[4][2] = {{1, 1}, {2, 0}, {1, 3}, {0, 0}};
constexpr Size COMBINE_BYTES = 512;

// IEEE half precision, for storage alone. Intrinsics cannot be inlined into code that is generic
// in the instruction set, so the two conversions are assembly, which only GCC takes there.
using Half = std::uint16_t;
#if defined(__x86_64__) && !defined(__clang__)
#define HAS_HALF
#endif

template <class T, int W, class S = T> struct Loops {
  using Int = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;
  typedef T V __attribute__((vector_size(W * sizeof(T)), may_alias));
  typedef Int Mask __attribute__((vector_size(W * sizeof(T))));
  typedef S Stored __attribute__((vector_size(W * sizeof(S)), may_alias));
  struct Z { V re, im; };
  struct StoredZ { Stored re, im; };

  static INLINE V load(const Stored &stored) {
    if constexpr (std::is_same_v<S, T>) return stored;
#ifdef HAS_HALF
    else {
      V v;
      asm("vcvtph2ps %1, %0" : "=v"(v) : "vm"(stored));
      return v;
    }
#endif
  }

  static INLINE void store(Stored &stored, const V &v) {
    if constexpr (std::is_same_v<S, T>) stored = v;
#ifdef HAS_HALF
    else asm("vcvtps2ph $0, %1, %0" : "=vm"(stored) : "v"(v));
#endif
  }

  static INLINE Z load(const StoredZ &z) { return {load(z.re), load(z.im)}; }

  static INLINE V shuffle(const V &a, const V &b, const Mask &mask) {
#ifdef __clang__
    V out;
    for (int l = 0; l < W; l++) out[l] = mask[l] < W ? a[mask[l]] : b[mask[l] - W];
    return out;
#else
    return __builtin_shuffle(a, b, mask);
#endif
  }

  // a + i^power b
  static INLINE Z add(const Z &a, int power, const Z &b) {
    switch (power & 3) {
      case 0: return {a.re + b.re, a.im + b.im};
      case 1: return {a.re - b.im, a.im + b.re};
      case 2: return {a.re - b.re, a.im - b.im};
      default: return {a.re + b.im, a.im - b.re};
    }
  }

  // One of the two upper spins of (1 -+ gamma_mu) psi, which fix the lower ones.
  template <int D> static INLINE void project(Z *h, int spin, const StoredZ *psi) {
    UNROLL for (int i = 0; i < 3; i++)
      h[i] = add(load(psi[3 * spin + i]), POWER[D & 3][spin] + (D < 4 ? 2 : 0),
                 load(psi[6 + 3 * COLUMN[D & 3][spin] + i]));
  }

  // Hides where a pointer came from. The compiler would else keep what it loaded through it
  // for the other spin, and with 16 registers that means a copy to the stack.
  template <class P> static INLINE const P *opaque(const P *pointer) {
    asm volatile("" : "+r"(pointer));
    return pointer;
  }

  // U h forward, or U^H h backward.
  template <int D> static INLINE void transport(Z *moved, const StoredZ *u, const Z *h) {
    u = opaque(u);
    UNROLL for (int j = 0; j < 3; j++)
      UNROLL for (int i = 0; i < 3; i++) {
        const Z link = load(u[D < 4 ? 3 * i + j : 3 * j + i]);
        const Z real_part = {link.re * h[j].re, link.re * h[j].im};
        moved[i] = add(j ? add(moved[i], 0, real_part) : real_part, D < 4 ? 1 : 3,
                       {link.im * h[j].re, link.im * h[j].im});
      }
  }

  // One column of one output site.
  struct Place { const Hop &a; const Row &row; Size column; const Mask *masks; };

  template <int D> static INLINE void cross_edge(Z *z, int spin, const Place &at) {
    if (__builtin_expect(at.row.edge[D] < 0, 1)) return;
    const Size width = at.a.crossings[D].width;
    const Mask mask = at.masks[D];
    if (!width) {
      UNROLL for (int i = 0; i < 3; i++)
        z[i] = {shuffle(z[i].re, z[i].re, mask), shuffle(z[i].im, z[i].im, mask)};
      return;
    }
    const S *halo = (const S *)at.a.halo + at.row.edge[D] * at.a.columns +
                    6 * (2 * at.column + spin) * width;
    UNROLL for (int i = 0; i < 3; i++) {
      StoredZ arrived;
      std::memcpy(&arrived.re, halo + 2 * i * width, sizeof(Stored));
      std::memcpy(&arrived.im, halo + (2 * i + 1) * width, sizeof(Stored));
      const Z other = load(arrived);
      z[i] = {shuffle(z[i].re, other.re, mask), shuffle(z[i].im, other.im, mask)};
    }
  }

  static INLINE const StoredZ *spinor(const void *field, Index site, const Place &at) {
    return (const StoredZ *)field + 12 * (site * at.a.columns + at.column);
  }

  static INLINE const StoredZ *link(int direction, const Row &row, const Hop &a) {
    const Size site = direction < 4 ? row.site : row.neighbour[direction];
    return (const StoredZ *)a.links + 36 * site + 9 * (direction & 3);
  }

  // What a coming site will miss in the cache. The hardware does not foresee so many streams,
  // and would wait on memory's latency instead of its bandwidth.
  struct Misses { const StoredZ *own_links, *far_links[2], *spinors[7]; };

  static INLINE Misses misses(const Row &next, const Place &at) {
    const Hop &a = at.a;
    const Index *near = next.neighbour;
    return {link(0, next, a),
            {link(6, next, a), link(7, next, a)},
            {spinor(a.in, near[2], at), spinor(a.in, near[3], at), spinor(a.in, near[6], at),
             spinor(a.in, near[7], at), spinor(a.out, next.site, at),
             spinor(a.x ? a.x : a.out, next.site, at), spinor(a.y ? a.y : a.out, next.site, at)}};
  }

  template <int PART, int NUMBERS> static INLINE void prefetch_sixteenth(const StoredZ *numbers) {
    constexpr int LINES = NUMBERS * sizeof(StoredZ) / 64;
    UNROLL for (int line = PART * LINES / 16; line < (PART + 1) * LINES / 16; line++)
      __builtin_prefetch((const char *)numbers + 64 * line, 0, 2);
  }

  // One spin of the half spinor that arrives from direction D.
  template <int D, int SPIN>
  static INLINE void leg(Z *moved, const StoredZ *u, const StoredZ *psi, const Place &at,
                         const Misses *ahead) {
    if (ahead) {
      constexpr int PART = 4 * (D & 3) + 2 * SPIN + (D < 4);
      ahead = opaque(ahead);
      prefetch_sixteenth<PART, 36>(ahead->own_links);
      UNROLL for (const auto *far : ahead->far_links) prefetch_sixteenth<PART, 9>(far);
      UNROLL for (const auto *far : ahead->spinors) prefetch_sixteenth<PART, 12>(far);
    }
    Z h[3];
    project<D>(h, SPIN, psi);
    if (D < 4) cross_edge<D>(h, SPIN, at);
    transport<D>(moved, u, h);
    if (D >= 4) cross_edge<D>(moved, SPIN, at);
  }

  // One spin of two opposite directions at a time: that fits 16 registers, and the sums,
  // which do not, are touched once for both.
  template <int MU> static INLINE void legs(Z *sum, const Place &at, const Misses *ahead) {
    const StoredZ *u[2] = {link(MU, at.row, at.a), link(MU + 4, at.row, at.a)};
    const StoredZ *psi[2] = {opaque(spinor(at.a.in, at.row.neighbour[MU], at)),
                             opaque(spinor(at.a.in, at.row.neighbour[MU + 4], at))};
    const auto add_spin = [&](auto spin) __attribute__((always_inline)) {
      constexpr int SPIN = decltype(spin)::value;
      Z forward[3], backward[3];
      leg<MU + 4, SPIN>(backward, u[1], psi[1], at, ahead);
      leg<MU, SPIN>(forward, u[0], psi[0], at, ahead);
      UNROLL for (int i = 0; i < 3; i++) {
        Z &upper = sum[3 * SPIN + i], &lower = sum[6 + 3 * COLUMN[MU][SPIN] + i];
        const Z both = add(backward[i], 0, forward[i]);
        upper = MU ? add(upper, 0, both) : both;
        lower = add(lower, 4 - POWER[MU][SPIN], add(backward[i], 2, forward[i]));
      }
    };
    add_spin(std::integral_constant<int, 0>{});
    add_spin(std::integral_constant<int, 1>{});
    if constexpr (MU < 3) legs<MU + 1>(sum, at, ahead);
  }

  // out = diagonal in + hopping D_W in + x_scale x + y_scale y
  static INLINE void run(Hop &job) {
    job.hopping[0] || job.hopping[1] ? sites<true>(job) : sites<false>(job);
  }

  // A branch inside the loop would cost the stencil a tenth of its speed.
  template <bool HOPS> static INLINE void sites(Hop &job) {
    const Hop a = job;
    Mask masks[8];
    for (int d = 0; d < 8; d++)
      for (int l = 0; l < W; l++) masks[d][l] = a.crossings[d].source[l];
    const T diagonal[2] = {T(a.diagonal[0]), T(a.diagonal[1])};
    const T hopping[2] = {T(a.hopping[0]), T(a.hopping[1])};
    const T x_scale = a.x_scale, y_scale = a.y_scale;
    const Stored *in = (const Stored *)a.in, *x = (const Stored *)a.x, *y = (const Stored *)a.y;
    double total[W] = {};
    for (Size r = 0; r < a.count; r++)
      for (Size column = 0; column < a.columns; column++) {
        Z sum[12] = {};
        const bool looks = a.lookahead && r + a.lookahead < a.count;
        const Place place{a, a.rows[r], column, masks};
        Misses ahead;
        if (looks) ahead = misses(a.rows[r + a.lookahead], place);
        if constexpr (HOPS) legs<0>(sum, place, looks ? &ahead : nullptr);
        const Size at = 24 * (a.rows[r].site * a.columns + column);
        V v[24];
        UNROLL for (int k = 0; k < 24; k++)
          v[k] = hopping[k / 12] * (k & 1 ? sum[k / 2].im : sum[k / 2].re) +
                 diagonal[k / 12] * load(in[at + k]);
        if (x) { UNROLL for (int k = 0; k < 24; k++) v[k] += x_scale * load(x[at + k]); }
        if (y) { UNROLL for (int k = 0; k < 24; k++) v[k] += y_scale * load(y[at + k]); }
        UNROLL for (int k = 0; k < 24; k++) store(((Stored *)a.out)[at + k], v[k]);
        if (a.measure) {
          V squares[4] = {};
          UNROLL for (int k = 0; k < 24; k++) squares[k & 3] += v[k] * v[k];
          const V site = squares[0] + squares[1] + squares[2] + squares[3];
          for (int l = 0; l < W; l++) total[l] += site[l];
        }
      }
    for (int l = 0; l < W; l++) job.norm_squared += total[l];
  }

  // Each store is a whole vector, and the next one overwrites the lanes past `width`.
  template <int D> static INLINE void face(S *&out, const Faces &a, const FaceRow &row) {
    if (row.direction != D) {
      if constexpr (D < 7) face<D + 1>(out, a, row);
      return;
    }
    const Size width = a.crossings[D].width;
    const StoredZ *u = (const StoredZ *)a.links + 36 * Size(row.site) + 9 * (D & 3);
    Mask mask;
    for (int l = 0; l < W; l++) mask[l] = a.crossings[D].sent[l];
    for (Size column = 0; column < a.columns; column++)
      UNROLL for (int spin = 0; spin < 2; spin++) {
        Z half[3], moved[3];
        project<D>(half, spin, (const StoredZ *)a.in + 12 * (row.site * a.columns + column));
        if (D >= 4) transport<D>(moved, u, half);
        UNROLL for (int i = 0; i < 3; i++, out += 2 * width) {
          const Z h = D < 4 ? half[i] : moved[i];
          Stored re, im;
          store(re, shuffle(h.re, h.re, mask));
          store(im, shuffle(h.im, h.im, mask));
          std::memcpy(out, &re, sizeof(Stored));
          std::memcpy(out + width, &im, sizeof(Stored));
        }
      }
  }

  static INLINE void run(Faces &job) {
    const Faces a = job;
    S *out = (S *)a.out;
    for (Size r = 0; r < a.count; r++) face<0>(out, a, a.rows[r]);
  }

  // All rows advance together in short pieces, so that each leaves memory once.
  static INLINE void run(Combine &job) {
    const Combine a = job;
    const Size length = a.length / W;
    for (Size at = 0; at < length; at += 8)
      for (Size t = 0; t < a.count;) {
        V sum[8] = {};
        const Index target = a.terms[t].target;
        for (; t < a.count && a.terms[t].target == target; t++) {
          const V *source = (const V *)a.work + a.terms[t].source * length + at;
          const T coefficient = a.coefficients[t];
          UNROLL for (int k = 0; k < 8; k++) sum[k] += coefficient * source[k];
        }
        UNROLL for (int k = 0; k < 8; k++) ((V *)a.work)[target * length + at + k] = sum[k];
      }
  }

  // natural[column][site][component] <-> packed[outer site][column][component][lane]
  template <class N> static INLINE void transpose(const Transpose a) {
    Stored *packed = (Stored *)a.packed + a.first;
    for (Size r = 0; r < a.count; r++)
      for (Size column = 0; column < a.columns; column++, packed += a.components)
        for (Size k = 0; k < a.width; k += 12) {
          const N scale = a.scale[a.first + k > 0];
          V block[12];
          if (a.unpack) { UNROLL for (int i = 0; i < 12; i++) block[i] = load(packed[k + i]); }
          for (int l = 0; l < W; l++) {
            N *site = (N *)a.natural + (column * a.count * W + a.sites[r * W + l]) * a.width + k;
            T *lane = (T *)block + l;
            if (a.unpack) { UNROLL for (int i = 0; i < 12; i++) site[i] = scale * lane[i * W]; }
            else { UNROLL for (int i = 0; i < 12; i++) lane[i * W] = scale * site[i]; }
          }
          if (!a.unpack) { UNROLL for (int i = 0; i < 12; i++) store(packed[k + i], block[i]); }
        }
  }

  static INLINE void run(Transpose &job) {
    job.natural_single ? transpose<float>(job) : transpose<double>(job);
  }
};

