// The arithmetic loops, written once for any real type T and lane count W.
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
  void *packed;
  double *natural;
  const Index *sites;
  Size count, columns, components;
  double scale;
  bool unpack;
};

// gamma_mu = [[0, B], [B^H, 0]]; row r of B holds i^POWER in column COLUMN.
constexpr int COLUMN[4][2] = {{0, 1}, {0, 1}, {1, 0}, {1, 0}};
constexpr int POWER[4][2] = {{1, 1}, {2, 0}, {1, 3}, {0, 0}};
constexpr Size COMBINE_BYTES = 512;

template <class T, int W> struct Loops {
  using Int = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;
  typedef T V __attribute__((vector_size(W * sizeof(T)), may_alias));
  typedef Int Mask __attribute__((vector_size(W * sizeof(T))));
  struct Z { V re, im; };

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
  template <int D> static INLINE void project(Z *h, int spin, const Z *psi) {
    UNROLL for (int i = 0; i < 3; i++)
      h[i] = add(psi[3 * spin + i], POWER[D & 3][spin] + (D < 4 ? 2 : 0),
                 psi[6 + 3 * COLUMN[D & 3][spin] + i]);
  }

  // Row i of U h forward, or of U^H h backward.
  template <int D> static INLINE Z transport(const Z *u, int i, const Z *h) {
    Z sum;
    UNROLL for (int j = 0; j < 3; j++) {
      const V re = D < 4 ? u[3 * i + j].re : u[3 * j + i].re;
      const V im = D < 4 ? u[3 * i + j].im : -u[3 * j + i].im;
      sum.re = j ? sum.re + re * h[j].re : re * h[j].re;
      sum.im = j ? sum.im + re * h[j].im : re * h[j].im;
      sum.re -= im * h[j].im;
      sum.im += im * h[j].re;
    }
    return sum;
  }

  static INLINE Z cross(const Z &own, const T *received, Size width, const Mask &mask) {
    Z other;
    std::memcpy(&other.re, received, sizeof(V));
    std::memcpy(&other.im, received + width, sizeof(V));
    return {shuffle(own.re, other.re, mask), shuffle(own.im, other.im, mask)};
  }

  template <int PART, int VECTORS> static INLINE void prefetch_part(const void *base, Size at) {
    constexpr int LINES = VECTORS * sizeof(V) / 64;
    UNROLL for (int line = PART * LINES / 16; line < (PART + 1) * LINES / 16; line++)
      __builtin_prefetch((const char *)base + at * sizeof(V) + 64 * line, 0, 2);
  }

  // Asks for a sixteenth of what a coming site will miss in the cache. The hardware does not
  // foresee so many streams, and would wait on memory's latency instead of its bandwidth.
  template <int PART> static INLINE void prefetch(const Hop &a, const Row &next, Size column) {
    const auto at = [&](Index site) { return 24 * (site * a.columns + column); };
    if (column == 0) {
      prefetch_part<PART, 72>(a.links, 72 * Size(next.site));
      prefetch_part<PART, 18>(a.links, 72 * Size(next.neighbour[6]) + 36);
      prefetch_part<PART, 18>(a.links, 72 * Size(next.neighbour[7]) + 54);
    }
    UNROLL for (int d : {2, 3, 6, 7}) prefetch_part<PART, 24>(a.in, at(next.neighbour[d]));
    prefetch_part<PART, 24>(a.out, at(next.site));
    if (a.x) prefetch_part<PART, 24>(a.x, at(next.site));
    if (a.y && a.y != a.out) prefetch_part<PART, 24>(a.y, at(next.site));
  }

  // One spin of one direction at a time, which leaves most registers to the sums.
  template <int LEG>
  static INLINE void legs(Z *sum, const Hop &a, const Row &row, const Row *ahead, Size column,
                          const Mask *masks) {
    constexpr int D = LEG / 2, SPIN = LEG % 2;
    if (ahead) prefetch<LEG>(a, *ahead, column);
    const Z *u = (const Z *)a.links + 36 * Size(D < 4 ? row.site : row.neighbour[D]) + 9 * (D & 3);
    Z h[3], moved[3];
    const auto cross_edge = [&](Z *z) __attribute__((always_inline)) {
      if (row.edge[D] < 0) return;
      const Size width = a.crossings[D].width;
      const T *halo = (const T *)a.halo + row.edge[D] * a.columns + (12 * column + 6 * SPIN) * width;
      UNROLL for (int i = 0; i < 3; i++) z[i] = cross(z[i], halo + 2 * i * width, width, masks[D]);
    };
    project<D>(h, SPIN, (const Z *)a.in + 12 * (row.neighbour[D] * a.columns + column));
    if (D < 4) cross_edge(h);
    UNROLL for (int i = 0; i < 3; i++) moved[i] = transport<D>(u, i, h);
    if (D >= 4) cross_edge(moved);
    UNROLL for (int i = 0; i < 3; i++) {
      Z &upper = sum[3 * SPIN + i], &lower = sum[6 + 3 * COLUMN[D & 3][SPIN] + i];
      upper = D ? add(upper, 0, moved[i]) : moved[i];
      lower = add(lower, 4 - POWER[D & 3][SPIN] + (D < 4 ? 2 : 0), moved[i]);
    }
    if constexpr (LEG < 15) legs<LEG + 1>(sum, a, row, ahead, column, masks);
  }

  // out = diagonal in + hopping D_W in + x_scale x + y_scale y
  static INLINE void run(Hop &job) {
    const Hop a = job;
    Mask masks[8];
    for (int d = 0; d < 8; d++)
      for (int l = 0; l < W; l++) masks[d][l] = a.crossings[d].source[l];
    const T diagonal[2] = {T(a.diagonal[0]), T(a.diagonal[1])};
    const T hopping[2] = {T(a.hopping[0]), T(a.hopping[1])};
    const T x_scale = a.x_scale, y_scale = a.y_scale;
    double total[W] = {};
    for (Size r = 0; r < a.count; r++)
      for (Size column = 0; column < a.columns; column++) {
        Z sum[12] = {};
        const bool looks = a.lookahead && r + a.lookahead < a.count;
        legs<0>(sum, a, a.rows[r], looks ? a.rows + r + a.lookahead : nullptr, column, masks);
        const Size at = 24 * (a.rows[r].site * a.columns + column);
        V v[24];
        UNROLL for (int k = 0; k < 24; k++)
          v[k] = hopping[k / 12] * (k & 1 ? sum[k / 2].im : sum[k / 2].re) +
                 diagonal[k / 12] * ((const V *)a.in)[at + k];
        if (a.x) { UNROLL for (int k = 0; k < 24; k++) v[k] += x_scale * ((const V *)a.x)[at + k]; }
        if (a.y) { UNROLL for (int k = 0; k < 24; k++) v[k] += y_scale * ((const V *)a.y)[at + k]; }
        UNROLL for (int k = 0; k < 24; k++) ((V *)a.out)[at + k] = v[k];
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
  template <int D> static INLINE void face(T *&out, const Faces &a, const FaceRow &row) {
    if (row.direction != D) {
      if constexpr (D < 7) face<D + 1>(out, a, row);
      return;
    }
    const Size width = a.crossings[D].width;
    const Z *u = (const Z *)a.links + 36 * Size(row.site) + 9 * (D & 3);
    Mask mask;
    for (int l = 0; l < W; l++) mask[l] = a.crossings[D].sent[l];
    for (Size column = 0; column < a.columns; column++) {
      Z half[6];
      UNROLL for (int spin = 0; spin < 2; spin++)
        project<D>(half + 3 * spin, spin, (const Z *)a.in + 12 * (row.site * a.columns + column));
      UNROLL for (int k = 0; k < 6; k++, out += 2 * width) {
        const Z h = D < 4 ? half[k] : transport<D>(u, k % 3, half + k / 3 * 3);
        const V re = shuffle(h.re, h.re, mask), im = shuffle(h.im, h.im, mask);
        std::memcpy(out, &re, sizeof(V));
        std::memcpy(out + width, &im, sizeof(V));
      }
    }
  }

  static INLINE void run(Faces &job) {
    const Faces a = job;
    T *out = (T *)a.out;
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
  static INLINE void run(Transpose &job) {
    const Transpose a = job;
    T *packed = (T *)a.packed;
    for (Size r = 0; r < a.count; r++)
      for (Size column = 0; column < a.columns; column++, packed += a.components * W)
        for (int l = 0; l < W; l++) {
          double *site = a.natural + (column * a.count * W + a.sites[r * W + l]) * a.components;
          if (a.unpack)
            for (Size k = 0; k < a.components; k++) site[k] = a.scale * packed[k * W + l];
          else
            for (Size k = 0; k < a.components; k++) packed[k * W + l] = a.scale * site[k];
        }
  }
};

// out = a b for arrays of 3x3 complex matrices, either factor as its adjoint. One matrix
// at a time, so the rounding is the same however the sites are shared among ranks.
template <bool ADJOINT_A, bool ADJOINT_B>
void multiply_links(double *out, const double *a, const double *b, Size count) {
  for (Size n = 0; n < count; n++, out += 18, a += 18, b += 18) {
    double product[18] = {};
    UNROLL for (int ij = 0; ij < 9; ij++) {
      UNROLL for (int k = 0; k < 3; k++) {
        const double *p = a + 2 * (ADJOINT_A ? 3 * k + ij / 3 : ij / 3 * 3 + k);
        const double *q = b + 2 * (ADJOINT_B ? ij % 3 * 3 + k : 3 * k + ij % 3);
        const double p_im = ADJOINT_A ? -p[1] : p[1], q_im = ADJOINT_B ? -q[1] : q[1];
        product[2 * ij] += p[0] * q[0] - p_im * q_im;
        product[2 * ij + 1] += p[0] * q_im + p_im * q[0];
      }
    }
    std::memcpy(out, product, sizeof product);
  }
}
