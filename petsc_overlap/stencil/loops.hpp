// The arithmetic loops, written once for any real type T, lane count W and stored type S.
// Python builds every table and picks every coefficient; module.cpp checks them.
#pragma once
#include <cstdint>
#include <cstring>
#include <type_traits>

#define INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 24")

using Index = std::int32_t;
using Size = std::int64_t;

// One output site. Direction d < 4 hops forward along x, y, z, t; d >= 4 hops backward.
// edge[d] is -1 inside a sub-lattice, else the place of the half spinor in the halo.
// link[d] numbers U_mu(x) or U_mu(x - mu), in this site's lanes. In time, -1 is the unit matrix.
struct Row { Index site, neighbour[8], edge[8], link[8]; };
struct FaceRow { Index site, direction; };
// Across an edge, lane l takes lane source[l] of (own lanes, received lanes).
// `width` lanes travel to another rank, and they are lanes sent[0 .. width).
struct Crossing { Index width, source[16], sent[16]; };
// work[target] = sum of coefficient * work[source] over a run of equal targets.
struct Term { Index target, source; };

struct Hop {
  void *out;
  const void *in, *x, *y, *links, *halo;
  const void *clover;  // two Blocks a site, or null
  const Row *rows;
  const Crossing *crossings;
  Size count, columns, lookahead;  // rows to prefetch ahead; 0 for none
  double diagonal[2], hopping[2], x_scale, y_scale;  // [0] upper spins, [1] lower spins
  double in_time[2] = {1, 1};  // the factors of the hops forward and backward
  bool measure;
  double norm_squared;
};

struct Faces {
  void *out;
  const void *in;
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
  const void *frames;  // the colour rotation of each site, from natural to packed
  const Index *sites;
  Size count, columns;
  Size first, width;  // the packed components that a natural site holds
  double scale;
  bool unpack, natural_single;
};

// gamma_mu = [[0, B], [B^H, 0]]; row r of B holds i^POWER in column COLUMN.
constexpr int COLUMN[4][2] = {{0, 1}, {0, 1}, {1, 0}, {1, 0}};
constexpr int POWER[4][2] = {{1, 1}, {2, 0}, {1, 3}, {0, 0}};
constexpr Size COMBINE_BYTES = 512;

// Intrinsics cannot be inlined into code that is generic in the instruction set. Assembly can,
// but only GCC takes it there.
#if defined(__x86_64__) && !defined(__clang__)
#define HAS_ASSEMBLY
#endif
using Half = std::uint16_t;  // IEEE half precision, for storage alone

// A loop that is unrolled before the compiler decides which arrays may live in registers.
template <int COUNT, class Body> INLINE void each(const Body &body) {
  if constexpr (COUNT > 1) each<COUNT - 1>(body);
  body(std::integral_constant<int, COUNT - 1>{});
}

template <class T, int W, class S = T> struct Loops {
  using Int = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;
  typedef T V __attribute__((vector_size(W * sizeof(T)), may_alias));
  typedef Int Mask __attribute__((vector_size(W * sizeof(T))));
  typedef S Stored __attribute__((vector_size(W * sizeof(S)), may_alias));
  struct Z {
    V re, im;
    // Copied as a block, a number would go through memory.
    INLINE void operator=(const Z &other) { re = other.re, im = other.im; }
  };
  struct StoredZ { Stored re, im; };
  // The clover term on the two spins of one chirality is [[A, B], [B^H, -A]]. A is Hermitian:
  // `a` holds its real part on and below the diagonal, and its imaginary part above.
  struct Block { Stored a[9]; StoredZ b[9]; };

  template <class Kept> static INLINE V load(const Kept &stored) {
    if constexpr (sizeof(Kept) == sizeof(V)) return stored;
#ifdef HAS_ASSEMBLY
    else {
      V v;
      asm("vcvtph2ps %1, %0" : "=v"(v) : "vm"(stored));
      return v;
    }
#endif
  }

  static INLINE void store(Stored &stored, const V &v) {
    if constexpr (std::is_same_v<S, T>) stored = v;
#ifdef HAS_ASSEMBLY
    else asm("vcvtps2ph $0, %1, %0" : "=vm"(stored) : "v"(v));
#endif
  }

  static INLINE Z load(const StoredZ &z) { return {load(z.re), load(z.im)}; }
  static INLINE void store(StoredZ &to, const Z &z) { store(to.re, z.re), store(to.im, z.im); }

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

  static INLINE Z times(T factor, const Z &z) { return {factor * z.re, factor * z.im}; }

  static INLINE V square(const Z *colours) {
    V sum = {};
    UNROLL for (int i = 0; i < 3; i++)
      sum += colours[i].re * colours[i].re + colours[i].im * colours[i].im;
    return sum;
  }

  // i^power (a - b)
  static INLINE Z turned_difference(const Z &a, const Z &b, int power) {
    switch (power & 3) {
      case 0: return {a.re - b.re, a.im - b.im};
      case 1: return {b.im - a.im, a.re - b.re};
      case 2: return {b.re - a.re, b.im - a.im};
      default: return {a.im - b.im, b.re - a.re};
    }
  }

  // Has two numbers computed here. Put off, their operands would not fit the registers.
  static INLINE void hold(const Z &a, const Z &b) {
#ifdef HAS_ASSEMBLY
    if constexpr (sizeof(V) >= 32) asm volatile("" : : "v"(a.re), "v"(a.im), "v"(b.re), "v"(b.im));
#endif
  }

  // One colour of one of the two upper spins of (1 -+ gamma_mu) psi, which fix the lower ones.
  template <int D> static INLINE Z project(const StoredZ *psi, int spin, int colour) {
    return add(load(psi[3 * spin + colour]), POWER[D & 3][spin] + (D < 4 ? 2 : 0),
               load(psi[6 + 3 * COLUMN[D & 3][spin] + colour]));
  }

  // Hides where a pointer came from. The compiler would else keep what it loaded through it
  // for the other spin, and with 16 registers that means a copy to the stack.
  template <class P> static INLINE P *opaque(P *pointer) {
    asm volatile("" : "+r"(pointer));
    return pointer;
  }

  // sum = a b (SIGN 0), or sum += SIGN a b. As assembly it keeps its place and its register.
  template <int SIGN> static INLINE void fuse(V &sum, const V &a, const V &b) {
    V result = SIGN ? sum : V{};
#ifdef HAS_ASSEMBLY
#define FUSE(name, mode)                                                                           \
  if constexpr (sizeof(T) == 4) asm volatile(name "s %2, %1, %0" : mode(result) : "v"(a), "v"(b)); \
  else asm volatile(name "d %2, %1, %0" : mode(result) : "v"(a), "v"(b))
    if constexpr (sizeof(V) >= 32) {
      if (SIGN > 0) { FUSE("vfmadd231p", "+v"); }
      else if (SIGN < 0) { FUSE("vfnmadd231p", "+v"); }
      else { FUSE("vmulp", "=v"); }
    } else
#endif
      result = SIGN > 0 ? result + a * b : SIGN < 0 ? result - a * b : a * b;
    sum = result;
  }

  // Adds column J of U, or of U^H, times h to the three colours of `sum`; or STARTS them.
  template <bool ADJOINT, int J, bool STARTS, class Entry>
  static INLINE void accumulate(Z *sum, const Entry *u, const Z &h) {
    UNROLL for (int i = 0; i < 3; i++) {
      const V re = load(u[ADJOINT ? 3 * J + i : 3 * i + J].re);
      fuse<!STARTS>(sum[i].re, re, h.re), fuse<!STARTS>(sum[i].im, re, h.im);
    }
    UNROLL for (int i = 0; i < 3; i++) {
      const V im = load(u[ADJOINT ? 3 * J + i : 3 * i + J].im);
      fuse<ADJOINT ? 1 : -1>(sum[i].re, im, h.im), fuse<ADJOINT ? -1 : 1>(sum[i].im, im, h.re);
    }
  }

  // h = U h, or U^H h
  template <bool ADJOINT, class Entry> static INLINE void transport(Z *h, const Entry *u) {
    Z moved[3];
    u = opaque(u);
    accumulate<ADJOINT, 0, true>(moved, u, h[0]);
    accumulate<ADJOINT, 1, false>(moved, u, h[1]);
    accumulate<ADJOINT, 2, false>(moved, u, h[2]);
    UNROLL for (int i = 0; i < 3; i++) h[i] = moved[i];
  }

  // One column of one output site.
  struct Place { const Hop &a; const Row &row; Size column; };

  static INLINE const StoredZ *spinor(const void *field, Index site, const Place &at) {
    return (const StoredZ *)field + 12 * (site * at.a.columns + at.column);
  }

  static INLINE const StoredZ *link(int direction, const Row &row, const Hop &a) {
    return (const StoredZ *)a.links + 9 * Size(row.link[direction]);
  }

  // Sets psi[D], ..., psi[7] to the neighbours. Where one lies across an edge, or across a time
  // link that is not the unit matrix, its half spinor is brought into the upper spins of a
  // stand-in, whose lower spins are zero. So the legs need no branch.
  template <int D>
  static INLINE void gather(const StoredZ **psi, StoredZ (*stand_ins)[12], const Mask *masks,
                            const Place &at) {
    psi[D] = spinor(at.a.in, at.row.neighbour[D], at);
    constexpr bool TIME = (D & 3) == 3;
    if (__builtin_expect((TIME ? at.row.link[D] : at.row.edge[D]) >= 0, 0)) {
      const Size width = at.a.crossings[D].width;
      each<2>([&](int spin) __attribute__((always_inline)) {
        Z h[3];
        UNROLL for (int i = 0; i < 3; i++) h[i] = project<D>(psi[D], spin, i);
        if (!TIME || at.row.edge[D] >= 0) {
          const Size place = at.row.edge[D] * at.a.columns + 6 * (2 * at.column + spin) * width;
          cross_edge(h, masks[D], (const S *)at.a.halo + place, width);
        }
        if constexpr (TIME) transport<(D >= 4)>(h, link(D, at.row, at.a));
        UNROLL for (int i = 0; i < 3; i++) store(stand_ins[D][3 * spin + i], h[i]);
      });
      psi[D] = stand_ins[D];
    }
    if constexpr (D < 7) gather<D + 1>(psi, stand_ins, masks, at);
  }

  static INLINE void cross_edge(Z *h, const Mask &mask, const S *halo, Size width) {
    if (!width) {
      UNROLL for (int i = 0; i < 3; i++)
        h[i] = {shuffle(h[i].re, h[i].re, mask), shuffle(h[i].im, h[i].im, mask)};
      return;
    }
    UNROLL for (int i = 0; i < 3; i++) {
      StoredZ arrived;
      std::memcpy(&arrived.re, halo + 2 * i * width, sizeof(Stored));
      std::memcpy(&arrived.im, halo + (2 * i + 1) * width, sizeof(Stored));
      const Z other = load(arrived);
      h[i] = {shuffle(h[i].re, other.re, mask), shuffle(h[i].im, other.im, mask)};
    }
  }

  template <int PART, int NUMBERS> static INLINE void prefetch_sixth(const StoredZ *numbers) {
    constexpr int LINES = (NUMBERS * sizeof(StoredZ) + 63) / 64;
    UNROLL for (int line = PART * LINES / 6; line < (PART + 1) * LINES / 6; line++)
      __builtin_prefetch((const char *)numbers + 64 * line, 0, 2);
  }

  // What a coming site will miss in the cache. The hardware does not foresee so many streams,
  // and would wait on memory's latency instead of its bandwidth.
  struct Misses { const StoredZ *own_links, *far_link, *spinors[7]; };

  static INLINE Misses misses(const Row &next, const Place &at) {
    const Hop &a = at.a;
    const Index *near = next.neighbour;
    return {link(0, next, a),
            link(6, next, a),
            {spinor(a.in, near[2], at), spinor(a.in, near[3], at), spinor(a.in, near[6], at),
             spinor(a.in, near[7], at), spinor(a.out, next.site, at),
             spinor(a.x ? a.x : a.out, next.site, at), spinor(a.y ? a.y : a.out, next.site, at)}};
  }

  template <int PART> static INLINE void prefetch(const Misses *next) {
    if (__builtin_expect(!next, 1)) return;
    next = opaque(next);
    prefetch_sixth<PART, 30>(next->own_links);
    prefetch_sixth<PART, 9>(next->far_link);
    UNROLL for (const auto *far : next->spinors) prefetch_sixth<PART, 12>(far);
  }

  // Doubles one upper and one lower spin of the sum, and adds both legs along MU to them. A store
  // costs as much as two products, so the sum itself is turned into the two legs' accumulators,
  // and back. Python weights the links to make up for the doubling.
  template <int MU, int SPIN>
  static INLINE void legs(Z *upper, Z *lower, const StoredZ **psi, const Place &at,
                          const Misses *next) {
    constexpr int PHASE = POWER[MU][SPIN];
    prefetch<2 * MU + SPIN>(next);
    const StoredZ *ahead = opaque(psi[MU]), *u_ahead = opaque(link(MU, at.row, at.a));
    const StoredZ *behind = opaque(psi[MU + 4]), *u_behind = opaque(link(MU + 4, at.row, at.a));
    Z forward[3], backward[3];
    if constexpr (MU > 0) {
      UNROLL for (int i = 0; i < 3; i++) {
        backward[i] = add(upper[i], PHASE, lower[i]);
        forward[i] = add(upper[i], PHASE + 2, lower[i]);
        hold(backward[i], forward[i]);
      }
    }
    each<3>([&](auto j) __attribute__((always_inline)) {
      constexpr int J = decltype(j)::value;
      accumulate<true, J, !MU && !J>(backward, u_behind, project<MU + 4>(behind, SPIN, J));
      accumulate<false, J, !MU && !J>(forward, u_ahead, project<MU>(ahead, SPIN, J));
    });
    UNROLL for (int i = 0; i < 3; i++) {
      upper[i] = add(backward[i], 0, forward[i]);
      lower[i] = turned_difference(backward[i], forward[i], 4 - PHASE);
      hold(upper[i], lower[i]);
    }
  }

  // Adds SIGN times column J of the Hermitian A of a Block, times h, to the colours of `sum`.
  template <int SIGN, int J>
  static INLINE void accumulate_hermitian(Z *sum, const Stored *a, const Z &h) {
    each<3>([&](auto i) __attribute__((always_inline)) {
      constexpr int I = decltype(i)::value;
      const V re = load(a[I < J ? 3 * J + I : 3 * I + J]);
      fuse<SIGN>(sum[I].re, re, h.re), fuse<SIGN>(sum[I].im, re, h.im);
    });
    each<3>([&](auto i) __attribute__((always_inline)) {
      constexpr int I = decltype(i)::value, TURN = I < J ? SIGN : -SIGN;
      if constexpr (I != J) {
        const V im = load(a[I < J ? 3 * I + J : 3 * J + I]);
        fuse<-TURN>(sum[I].re, im, h.im), fuse<TURN>(sum[I].im, im, h.re);
      }
    });
  }

  // Adds one spin of the clover term to both chiralities. It comes before the site's first
  // store, since `out` may be `in`.
  template <int SPIN>
  static INLINE void add_clover(Z *upper, Z *lower, const Place &at) {
    if (__builtin_expect(!at.a.clover, 1)) return;
    const Block *blocks = opaque((const Block *)at.a.clover + 2 * Size(at.row.site));
    const auto coming = std::uintptr_t(blocks) + 4 * sizeof(Block);  // two sites on: same parity
    const StoredZ *own = opaque(spinor(at.a.in, at.row.site, at));
    each<6>([&](auto k) __attribute__((always_inline)) {
      constexpr int PART = decltype(k)::value, HALF = PART % 2, J = PART / 2;
      prefetch_sixth<PART, 14>((const StoredZ *)(coming + SPIN * sizeof(Block)));
      Z *sum = HALF ? lower : upper;
      const StoredZ *psi = own + 6 * HALF + J;
      accumulate_hermitian<SPIN ? -1 : 1, J>(sum, opaque(blocks)[HALF].a, load(psi[3 * SPIN]));
      accumulate<SPIN, J, false>(sum, blocks[HALF].b, load(psi[3 - 3 * SPIN]));
    });
  }

  struct Factors { T diagonal[2], hopping[2], x, y, in_time[2]; bool has_diagonal, tilts; };

  // Adds the legs in z and t to one upper spin and the other lower spin, and writes them.
  template <bool HOPS, int SPIN>
  static INLINE void finish(const Z *sum, const StoredZ **psi, const Factors &factors, V &squares,
                            const Place &at, const Misses *next) {
    constexpr int UPPER = 3 * SPIN, LOWER = 9 - 3 * SPIN;
    Z upper[3] = {}, lower[3] = {};
    if constexpr (HOPS) {
      UNROLL for (int i = 0; i < 3; i++) upper[i] = sum[UPPER + i], lower[i] = sum[LOWER + i];
      legs<2, SPIN>(upper, lower, psi, at, next);
      const StoredZ *ahead = opaque(psi[3]), *behind = opaque(psi[7]);
      UNROLL for (int i = 0; i < 3; i++) {
        Z b = project<7>(behind, SPIN, i), f = project<3>(ahead, SPIN, i);
        if (__builtin_expect(factors.tilts, 0))
          f = times(factors.in_time[0], f), b = times(factors.in_time[1], b);
        upper[i] = times(factors.hopping[0], add(upper[i], 0, add(b, 0, f)));
        lower[i] = times(factors.hopping[1], add(lower[i], 0, add(b, 2, f)));
        hold(upper[i], lower[i]);
      }
    }
    const auto add_field = [&](const void *field, T above, T below) __attribute__((always_inline)) {
      const StoredZ *own = opaque(spinor(field, at.row.site, at));
      UNROLL for (int i = 0; i < 3; i++) {
        upper[i] = add(upper[i], 0, times(above, load(own[UPPER + i])));
        lower[i] = add(lower[i], 0, times(below, load(own[LOWER + i])));
      }
    };
    if (factors.has_diagonal) add_field(at.a.in, factors.diagonal[0], factors.diagonal[1]);
    if (at.a.x) add_field(at.a.x, factors.x, factors.x);
    if (at.a.y) add_field(at.a.y, factors.y, factors.y);
    StoredZ *out = (StoredZ *)spinor(at.a.out, at.row.site, at);
    UNROLL for (int i = 0; i < 3; i++)
      store(out[UPPER + i], upper[i]), store(out[LOWER + i], lower[i]);
    if (at.a.measure) squares += square(upper) + square(lower);
  }

  // out = diagonal in + hopping (D_W + clover) in + x_scale x + y_scale y
  static INLINE void run(Hop &job) {
    job.hopping[0] || job.hopping[1] ? sites<true>(job) : sites<false>(job);
  }

  template <bool HOPS> static INLINE void sites(Hop &job) {
    const Hop a = job;
    Mask masks[8];
    for (int d = 0; d < 8; d++)
      for (int l = 0; l < W; l++) masks[d][l] = a.crossings[d].source[l];
    const Factors factors = {{T(a.diagonal[0]), T(a.diagonal[1])},
                             {T(a.hopping[0]), T(a.hopping[1])}, T(a.x_scale), T(a.y_scale),
                             {T(a.in_time[0]), T(a.in_time[1])}, a.diagonal[0] || a.diagonal[1],
                             a.in_time[0] != 1 || a.in_time[1] != 1};
    StoredZ stand_ins[8][12] = {};
    double total[W] = {};
    for (Size r = 0; r < a.count; r++)
      for (Size column = 0; column < a.columns; column++) {
        const Place place{a, a.rows[r], column};
        Misses coming;
        const Misses *next = a.lookahead && r + a.lookahead < a.count ? &coming : nullptr;
        if (next) coming = misses(a.rows[r + a.lookahead], place);
        const StoredZ *psi[8];
        Z sum[12];
        V squares = {};
        if constexpr (HOPS) {
          gather<0>(psi, stand_ins, masks, place);
          legs<0, 0>(sum, sum + 6, psi, place, next);
          add_clover<0>(sum, sum + 6, place);
          legs<1, 0>(sum, sum + 6, psi, place, next);
          legs<0, 1>(sum + 3, sum + 9, psi, place, next);
          add_clover<1>(sum + 3, sum + 9, place);
          legs<1, 1>(sum + 3, sum + 9, psi, place, next);
        }
        finish<HOPS, 0>(sum, psi, factors, squares, place, next);
        finish<HOPS, 1>(sum, psi, factors, squares, place, next);
        if (a.measure)
          for (int l = 0; l < W; l++) total[l] += squares[l];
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
    Mask mask;
    for (int l = 0; l < W; l++) mask[l] = a.crossings[D].sent[l];
    for (Size column = 0; column < a.columns; column++) {
      const StoredZ *psi = (const StoredZ *)a.in + 12 * (row.site * a.columns + column);
      UNROLL for (int k = 0; k < 6; k++, out += 2 * width) {
        const Z h = project<D>(psi, k / 3, k % 3);
        StoredZ sent;
        store(sent, {shuffle(h.re, h.re, mask), shuffle(h.im, h.im, mask)});
        std::memcpy(out, &sent.re, sizeof(Stored));
        std::memcpy(out + width, &sent.im, sizeof(Stored));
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
    StoredZ *packed = (StoredZ *)a.packed + a.first / 2;
    const N scale = a.scale;
    for (Size r = 0; r < a.count; r++)
      for (Size column = 0; column < a.columns; column++, packed += 12)
        for (Size k = 0; k < a.width; k += 12) {
          const Z *frame = (const Z *)a.frames + 9 * r;
          Z block[6];
          if (a.unpack) {
            UNROLL for (int i = 0; i < 6; i++) block[i] = load(packed[k / 2 + i]);
            transport<true>(block, frame), transport<true>(block + 3, frame);
          }
          for (int l = 0; l < W; l++) {
            N *site = (N *)a.natural + (column * a.count * W + a.sites[r * W + l]) * a.width + k;
            T *lane = (T *)block + l;
            if (a.unpack) { UNROLL for (int i = 0; i < 12; i++) site[i] = scale * lane[i * W]; }
            else { UNROLL for (int i = 0; i < 12; i++) lane[i * W] = scale * site[i]; }
          }
          if (!a.unpack) {
            transport<false>(block, frame), transport<false>(block + 3, frame);
            UNROLL for (int i = 0; i < 6; i++) store(packed[k / 2 + i], block[i]);
          }
        }
  }

  static INLINE void run(Transpose &job) {
    job.natural_single ? transpose<float>(job) : transpose<double>(job);
  }
};

