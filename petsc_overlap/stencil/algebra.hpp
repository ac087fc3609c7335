// The site-local algebra of molecular dynamics, on fields in their natural order.
// Lanes do not mix the work of different sites, so the rounding is the same on any ranks.
#pragma once
#include <algorithm>
#include <cmath>

#include "loops.hpp"

namespace algebra {

constexpr int LANES = 4;
constexpr Size BYTES = 18 * sizeof(double);  // of a colour matrix
typedef double Real __attribute__((vector_size(32)));
typedef double Pair __attribute__((vector_size(16)));

#if defined(__clang__) || __GNUC__ >= 12
#define PICK(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define PICK(a, b, ...) pick<__VA_ARGS__>(a, b)
template <int... I, class V> INLINE Real pick(V a, V b) {
  constexpr int N = sizeof(V) / sizeof(double);
  return Real{(I < N ? a[I % N] : b[I % N])...};
}
#endif

// Two complex numbers from two places, side by side.
INLINE Real joined(const double *first, const double *second) {
  Pair a, b;
  std::memcpy(&a, first, sizeof a), std::memcpy(&b, second, sizeof b);
  return PICK(a, b, 0, 1, 2, 3);
}
INLINE Real joined(const float *first, const float *second) {
  typedef float Four __attribute__((vector_size(16)));
  double a, b;  // each carries the bits of one complex number
  std::memcpy(&a, first, sizeof a), std::memcpy(&b, second, sizeof b);
  const Four both = Four(Pair{a, b});
  return Real{both[0], both[1], both[2], both[3]};
}

// Ask for the bytes that lie `ahead` of a place. They need not exist.
INLINE void prefetch(const void *place, Size ahead, Size bytes) {
  UNROLL for (Size line = 0; line < bytes; line += 64)
    __builtin_prefetch((const void *)(std::uintptr_t(place) + ahead + line));
}

struct Complex { Real re, im; };
INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
INLINE Complex operator*(Real a, Complex b) { return {a * b.re, a * b.im}; }
INLINE Complex operator*(double a, Complex b) { return {a * b.re, a * b.im}; }
INLINE Complex operator*(Complex a, Complex b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
INLINE Complex plus_product(Complex sum, Complex a, Complex b) {
  return {sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}

struct Matrix { Complex entry[9]; };
struct Places { double *lane[LANES]; };
#define ENTRIES UNROLL for (int e = 0; e < 9; e++)
#define EACH_LANE UNROLL for (int l = 0; l < LANES; l++)
constexpr int mirrored(int e) { return e % 3 * 3 + e / 3; }

// The complex number e of each lane's array.
template <class T> INLINE Complex gathered(T *const *lane, int e) {
  const Real a = joined(lane[0] + 2 * e, lane[2] + 2 * e);
  const Real b = joined(lane[1] + 2 * e, lane[3] + 2 * e);
  return {PICK(a, b, 0, 4, 2, 6), PICK(a, b, 1, 5, 3, 7)};
}

template <bool ADJOINT = false> INLINE void load(Matrix &m, const Places &at) {
  ENTRIES {
    const Complex z = gathered(at.lane, e);
    m.entry[ADJOINT ? mirrored(e) : e] = Complex{z.re, ADJOINT ? -z.im : z.im};
  }
}

INLINE void store(const Places &at, const Matrix &m) {
  ENTRIES {
    const Real re = m.entry[e].re, im = m.entry[e].im;
    const Real both[2] = {PICK(re, im, 0, 4, 2, 6), PICK(re, im, 1, 5, 3, 7)};
    EACH_LANE {
      const Pair number = {both[l % 2][l / 2 * 2], both[l % 2][l / 2 * 2 + 1]};
      std::memcpy(at.lane[l] + 2 * e, &number, sizeof number);
    }
  }
}

// out = a b, where out may be a. The barrier keeps one row in registers, and b in memory.
INLINE void multiply(Matrix &out, const Matrix &a, const Matrix &b) {
  UNROLL for (int i = 0; i < 9; i += 3) {
    asm("" : : "r"(&b) : "memory");
    const Complex x = a.entry[i], y = a.entry[i + 1], z = a.entry[i + 2];
    UNROLL for (int j = 0; j < 3; j++) out.entry[i + j] =
        plus_product(plus_product(x * b.entry[j], y, b.entry[3 + j]), z, b.entry[6 + j]);
  }
}

// m = factor [m], where [m] is (m - m^H) / 2 less its trace part.
INLINE void project(Matrix &m, double factor) {
  const Real third = (m.entry[0].im + m.entry[4].im + m.entry[8].im) * (1.0 / 3);
  ENTRIES {
    Complex &a = m.entry[e], &b = m.entry[mirrored(e)];
    if (e == mirrored(e)) a = {Real{}, factor * (a.im - third)};
    if (e < mirrored(e)) a = factor / 2 * Complex{a.re - b.re, a.im + b.im}, b = {-a.re, a.im};
  }
}

INLINE Complex trace_of_product(const Matrix &a, const Matrix &b) {
  Complex sum = {};
  ENTRIES sum = plus_product(sum, a.entry[e], b.entry[mirrored(e)]);
  return sum;
}

// An array [row][slot] of colour matrices.
struct Field {
  double *data;
  Size slots;
  INLINE double *at(Size row, Size slot) const { return data + 18 * (row * slots + slot); }
};

// Sums of products of shifted fields, as steps on a product p and a sum s that starts at zero.
// An operand is fields[field][neighbours[shift][site]][slot], or its adjoint.
enum Action : Index {
  START,    // p = operand
  TIMES,    // p = p operand
  ADD,      // s = s + weight p
  COLLECT,  // p = s, and s = 0
  PROJECT,  // p = [p]
  STORE,    // out[site][slot] = p
  ACTIONS
};
struct Step { Index action, field, shift, slot, adjoint; };

struct Paths {
  Field out;
  const Field *fields;
  const Index *neighbours;
  const Step *steps;
  const double *weights;
  Size sites, length;

  INLINE void run() const {
    for (Size first = 0; first < sites; first += LANES) {
      Size site[LANES];  // spare lanes repeat the last site
      EACH_LANE site[l] = std::min(first + l, sites - 1);
      Matrix p = {}, s = {}, operand;
      Places at;
      for (Size k = 0; k < length; k++) {
        const Step &step = steps[k];
        if (step.action <= TIMES) {
          const Index *rows = neighbours + step.shift * sites;
          EACH_LANE at.lane[l] = fields[step.field].at(rows[site[l]], step.slot);
          EACH_LANE prefetch(at.lane[l], LANES * BYTES * fields[step.field].slots, BYTES);
          Matrix &into = step.action == START ? p : operand;
          step.adjoint ? load<true>(into, at) : load(into, at);
          if (step.action == TIMES) multiply(p, p, operand);
        } else if (step.action == ADD) {
          ENTRIES s.entry[e] = s.entry[e] + weights[k] * p.entry[e];
        } else if (step.action == COLLECT) {
          ENTRIES p.entry[e] = s.entry[e], s.entry[e] = Complex{};
        } else if (step.action == PROJECT) {
          project(p, 1);
        } else {
          EACH_LANE at.lane[l] = out.at(site[l], step.slot);
          store(at, p);
        }
      }
    }
  }
};

// power = exp(x) for a traceless anti-Hermitian x, and slope = its derivative along such a y.
// As x^3 = p x + q, Taylor's series is f0 + f1 x + f2 x^2, and is summed on these three numbers.
// Each matrix is first halved until tr x^H x < 4, where the series' remainder is below 1e-17.
template <bool SLOPE> INLINE void exponential(Matrix &power, Matrix &slope, Matrix &x, Matrix &y) {
  constexpr int TERMS = 22;
  Real size = -trace_of_product(x, x).re, scale = Real{} + 1;
  int halvings[LANES] = {}, most = 0;
  EACH_LANE {
    for (double rest = size[l]; rest >= 4 && rest < HUGE_VAL; rest /= 4)
      halvings[l]++, scale[l] /= 2;
    most = std::max(most, halvings[l]);
  }
  ENTRIES x.entry[e] = scale * x.entry[e];
  Matrix square, a, b;
  multiply(square, x, x);
  const Real p = -0.5 * size * scale * scale;
  const Complex q = {Real{}, trace_of_product(square, x).im * (1.0 / 3)}, one = {Real{} + 1, {}};
  Complex f0 = one, f1 = {}, f2 = {}, d0 = {}, d1 = {}, d2 = {}, dq = {};
  Real dp = {};
  if constexpr (SLOPE) {
    ENTRIES y.entry[e] = scale * y.entry[e];
    dp = trace_of_product(x, y).re, dq.im = trace_of_product(square, y).im;
  }
  UNROLL for (int k = TERMS; k > 0; k--) {
    const double c = 1.0 / k;
    const Complex g0 = plus_product(one, c * q, f2), g1 = c * (f0 + p * f2);
    const Complex e0 = c * plus_product(dq * f2, q, d2), e1 = c * (d0 + dp * f2 + p * d2);
    f2 = c * f1, f1 = g1, f0 = g0, d2 = c * d1, d1 = e1, d0 = e0;
  }
  ENTRIES power.entry[e] = plus_product(f1 * x.entry[e], f2, square.entry[e]);
  UNROLL for (int e = 0; e < 9; e += 4) power.entry[e] = power.entry[e] + f0;
  if constexpr (SLOPE) {
    multiply(a, x, y);  // y x is its adjoint
    ENTRIES {
      const Complex both = a.entry[e] + Complex{a.entry[mirrored(e)].re, -a.entry[mirrored(e)].im};
      slope.entry[e] = f1 * y.entry[e] + f2 * both + d1 * x.entry[e] + d2 * square.entry[e];
    }
    UNROLL for (int e = 0; e < 9; e += 4) slope.entry[e] = slope.entry[e] + d0;
  }
  for (int done = 0; done < most; done++) {
    Real on;  // 1 in the lanes that are still to be squared, and 0 in the others
    EACH_LANE on[l] = done < halvings[l];
    if constexpr (SLOPE) {
      multiply(a, power, slope), multiply(b, slope, power);
      ENTRIES slope.entry[e] = on * (a.entry[e] + b.entry[e]) + (1 - on) * slope.entry[e];
    }
    multiply(a, power, power);
    ENTRIES power.entry[e] = on * a.entry[e] + (1 - on) * power.entry[e];
  }
}

INLINE Places places(double *matrices, Size first, Size count) {
  Places at;
  EACH_LANE at.lane[l] = matrices + 18 * std::min(first + l, count - 1);
  return at;
}

// out[site][slot] = exp(factor [x[site][slot]]) links[site][directions[slot]]. out may be links.
struct Rotate {
  Field out, x, links;
  const Index *directions;
  Size sites;
  double factor;

  INLINE void run() const {
    const Size count = sites * x.slots;
    Size site = 0, slot = 0;
    for (Size first = 0; first < count; first += LANES) {
      Matrix generator, power, link;
      Places at;
      EACH_LANE {
        at.lane[l] = links.at(site, directions[slot]);
        if (first + l + 1 < count && ++slot == x.slots) slot = 0, site++;
      }
      load(generator, places(x.data, first, count)), project(generator, factor);
      exponential<false>(power, power, generator, generator);
      load(link, at), multiply(power, power, link);
      store(places(out.data, first, count), power);
    }
  }
};

// From the gradient g over exp(X) U with X = [x], those over X and over U. They are exp(-X) times
// the derivative of exp(X) along g, and exp(-X) g exp(X).
struct Unrotate {
  double *over_x, *over_links, *x, *gradient;
  Size count;

  INLINE void run() const {
    for (Size first = 0; first < count; first += LANES) {
      Matrix generator, g, along, power, inverse, slope;
      load(generator, places(x, first, count)), project(generator, 1);
      load(g, places(gradient, first, count)), project(g, 1), along = g;
      exponential<true>(power, slope, generator, along);
      ENTRIES inverse.entry[mirrored(e)] = {power.entry[e].re, -power.entry[e].im};
      multiply(along, inverse, slope), store(places(over_x, first, count), along);
      multiply(inverse, inverse, g), multiply(inverse, inverse, power);
      store(places(over_links, first, count), inverse);
    }
  }
};

// One site of LANES pairs of spinor fields: [left or right][3 spin + colour].
struct Spinors { Complex entry[2][12]; };

// From two arrays [pair][site][24] into lanes. Spare lanes are zero.
template <class T> struct Interleave {
  Spinors *out;
  const T *fields[2];
  Size sites, pairs;

  INLINE void run() const {
    Real used;
    EACH_LANE used[l] = l < pairs;
    for (Size site = 0; site < sites; site++)
      for (int side = 0; side < 2; side++) {
        const T *lane[LANES];
        EACH_LANE lane[l] = fields[side] + 24 * (std::min<Size>(l, pairs - 1) * sites + site);
        UNROLL for (int e = 0; e < 12; e++) out[site].entry[side][e] = used * gathered(lane, e);
      }
  }
};

// Outer products in colour, summed over the lanes: out[site][n] += the sum over s < 2 of g_s h_s^H,
// where g_s = a[near[s]] + c[s] a[near[2 + s]] at the site, h_s = b[far[s]] + d[s] b[far[2 + s]]
// at neighbours[shift][site], and `near` and `far` are spins.
// With `orders` 1, (a, b) is (left, right). With 2, it is also (right, left).
struct Product { Index shift, orders, near[4], far[4]; };
struct Factors { double c[2][2], d[2][2]; };

struct Outer {
  Field out;
  const Spinors *spinors;
  const Index *neighbours;
  const Product *products;
  const Factors *factors;
  Size sites;

  static INLINE void mix(Complex *to, const Complex *from, const Index *spins, const double *c) {
    const Complex factor = {Real{c[0], c[0], c[0], c[0]}, Real{c[1], c[1], c[1], c[1]}};
    const Complex *first = from + 3 * spins[0], *second = from + 3 * spins[2];
    UNROLL for (int i = 0; i < 3; i++) to[i] = plus_product(first[i], factor, second[i]);
  }

  INLINE void run() const {
    for (Size site = 0; site < sites; site++)
      for (Size n = 0; n < out.slots; n++) {
        const Product &product = products[n];
        const Spinors &here = spinors[site];
        const Spinors &there = spinors[neighbours[product.shift * sites + site]];
        prefetch(&there, sizeof there, sizeof there);
        const int terms = 2 * product.orders;
        Complex g[4][3], h[4][3];
        for (int k = 0; k < terms; k++) {
          mix(g[k], here.entry[k / 2], product.near + k % 2, factors[n].c[k % 2]);
          mix(h[k], there.entry[1 - k / 2], product.far + k % 2, factors[n].d[k % 2]);
        }
        double *target = out.at(site, n);
        for (int i = 0; i < 3; i++) {
          Complex row[3] = {};
          for (int k = 0; k < terms; k++)
            UNROLL for (int j = 0; j < 3; j++) {
              row[j].re = row[j].re + g[k][i].re * h[k][j].re + g[k][i].im * h[k][j].im;
              row[j].im = row[j].im + g[k][i].im * h[k][j].re - g[k][i].re * h[k][j].im;
            }
          UNROLL for (int j = 0; j < 3; j++, target += 2) {
            const Real re = row[j].re, im = row[j].im;
            const Real both = PICK(re, im, 0, 4, 2, 6) + PICK(re, im, 1, 5, 3, 7);
            Pair sum;
            std::memcpy(&sum, target, sizeof sum);
            sum += Pair{both[0], both[1]} + Pair{both[2], both[3]};
            std::memcpy(target, &sum, sizeof sum);
          }
        }
      }
  }
};

}  // namespace algebra
