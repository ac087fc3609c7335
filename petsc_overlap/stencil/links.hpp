// Products of 3x3 complex matrices. One matrix at a time, so the rounding is the same however
// the sites are shared among ranks.
#pragma once
#include "loops.hpp"

struct Link { double entry[18]; };

template <bool ADJOINT_A, bool ADJOINT_B> INLINE Link product(const Link &a, const Link &b) {
  Link out = {};
  UNROLL for (int ij = 0; ij < 9; ij++) {
    UNROLL for (int k = 0; k < 3; k++) {
      const double *p = a.entry + 2 * (ADJOINT_A ? 3 * k + ij / 3 : ij / 3 * 3 + k);
      const double *q = b.entry + 2 * (ADJOINT_B ? ij % 3 * 3 + k : 3 * k + ij % 3);
      const double p_im = ADJOINT_A ? -p[1] : p[1], q_im = ADJOINT_B ? -q[1] : q[1];
      out.entry[2 * ij] += p[0] * q[0] - p_im * q_im;
      out.entry[2 * ij + 1] += p[0] * q_im + p_im * q[0];
    }
  }
  return out;
}

template <bool ADJOINT_A, bool ADJOINT_B>
void multiply_links(Link *out, const Link *a, const Link *b, Size count) {
  for (Size n = 0; n < count; n++) out[n] = product<ADJOINT_A, ADJOINT_B>(a[n], b[n]);
}

// out = sum over planes of u0 (u2 u1)^H + (u4 u3)^H u5, where u_k = links[rows[plane][k][n]].
inline void sum_staples(Link *out, const Link *links, const Index *rows, Size planes, Size count) {
  for (Size n = 0; n < count; n++) {
    Link sum = {};
    for (Size plane = 0; plane < planes; plane++) {
      const auto u = [&](int k) -> const Link & {
        return links[rows[(6 * plane + k) * count + n]];
      };
      const Link above = product<0, 1>(u(0), product<0, 0>(u(2), u(1)));
      const Link below = product<1, 0>(product<0, 0>(u(4), u(3)), u(5));
      for (int i = 0; i < 18; i++) sum.entry[i] = sum.entry[i] + above.entry[i] + below.entry[i];
    }
    out[n] = sum;
  }
}
