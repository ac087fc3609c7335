// Python bindings of the loops: check every array and index, then pick the instruction set.
#include "bindings.hpp"

#include <optional>
#include <vector>

#include "links.hpp"
#include "loops.hpp"

#ifdef HAS_ASSEMBLY
#include <cpuid.h>
#endif

namespace {

bool converts_half() {
#ifdef HAS_ASSEMBLY
  // Before GCC 11, __builtin_cpu_supports does not know F16C. A virtual machine traps CPUID.
  static const bool has_f16c = [] {
    unsigned a, b, c, d;
    return __get_cpuid(1, &a, &b, &c, &d) && (c & bit_F16C);
  }();
  return widest_vector() >= 32 && has_f16c;
#endif
  return false;
}

void require_vectors(const Array &array, const char *name, Size lanes) {
  const Size bytes = lanes * array.computed_bytes();
  require(lanes > 0 && lanes <= 16 && !(lanes & (lanes - 1)) && bytes <= widest_vector(), name,
          "has a lane count that this CPU cannot run");
  require(array.view.itemsize > 2 || (converts_half() && bytes >= 32), name,
          "is in half precision, which needs AVX2 and full lanes");
  require(std::uintptr_t(array.view.buf) % (lanes * array.view.itemsize) == 0, name,
          "is not aligned to its vector width");
}

// A packed field: [outer site][column][component][lane].
struct Field : Array {
  Field(PyObject *object, const char *name, bool writable)
      : Array(object, name, "efd", {ANY, ANY, 24, ANY}, writable) {
    require_vectors(*this, name, (*this)[3]);
  }
  Field(PyObject *object, const char *name, const Field &like)
      : Array(object, name, like.view.format, {like[0], like[1], 24, like[3]}) {
    require_vectors(*this, name, like[3]);
  }
};

// Colour matrices, or the clover term's blocks: [number][entry][lane].
struct Matrices : Array {
  Matrices(PyObject *object, const char *name, const char *format, Size count, Size lanes,
           Size entries = 18)
      : Array(object, name, format, {count, entries, lanes}) {
    require_vectors(*this, name, lanes);
  }
};

struct Crossings : Array {
  Crossings(PyObject *object, Size lanes) : Array(object, "crossings", "i", {8, 33}) {
    for (int d = 0; d < 8; d++) {
      const Crossing &c = as<Crossing>()[d];
      bool valid = c.width >= 0 && c.width <= lanes;
      for (int l = 0; l < lanes; l++)
        valid &= c.source[l] >= 0 && c.source[l] < 2 * lanes && c.sent[l] >= 0 && c.sent[l] < lanes;
      require(valid, "crossings", "name a lane that does not exist");
    }
  }
  Size width(int direction) const { return as<Crossing>()[direction].width; }
};

template <class T, class S, class Job> TARGET("avx512f,fma") void run_avx512(Job &job) {
  Loops<T, 64 / sizeof(T), S>::run(job);
}
template <class T, class S, class Job> TARGET("avx2,fma") void run_avx2(Job &job) {
  Loops<T, 32 / sizeof(T), S>::run(job);
}
template <class T, int W, class Job> void run_portable(Job &job) { Loops<T, W>::run(job); }

template <class T, class Job> void run_as(Job &job, Size lanes) {
  if (lanes * sizeof(T) == 64) run_avx512<T, T>(job);
  else if (lanes * sizeof(T) == 32) run_avx2<T, T>(job);
  else if (lanes * sizeof(T) == 16) run_portable<T, 16 / sizeof(T)>(job);
  else if (lanes == 2) run_portable<T, 2>(job);
  else run_portable<T, 1>(job);
}

template <class Job> void run(Job &job, const Array &array, Size lanes) {
#ifdef HAS_ASSEMBLY
  if constexpr (!std::is_same_v<Job, Combine>)
    if (array.view.itemsize == 2)
      return lanes == 16 ? run_avx512<float, Half>(job) : run_avx2<float, Half>(job);
#endif
  array.view.itemsize == 4 ? run_as<float>(job, lanes) : run_as<double>(job, lanes);
}

// A private copy of rows with the range of each entry, so that a call need not read them to check.
struct Table {
  std::vector<Row> rows;
  Row least{}, most{};
};

PyObject *table(PyObject *args) {
  constexpr int LENGTH = sizeof(Row) / sizeof(Index);
  PyObject *object;
  if (!PyArg_ParseTuple(args, "O", &object)) return nullptr;
  const Array rows(object, "rows", "i", {ANY, LENGTH});
  Index least[LENGTH] = {}, most[LENGTH] = {};
  for (Size k = 0; k < rows[0] * LENGTH; k++) {
    least[k % LENGTH] = std::min(least[k % LENGTH], rows.as<Index>()[k]);
    most[k % LENGTH] = std::max(most[k % LENGTH], rows.as<Index>()[k]);
  }
  auto *made = new Table{{rows.as<Row>(), rows.as<Row>() + rows[0]}};
  std::memcpy(&made->least, least, sizeof(Row)), std::memcpy(&made->most, most, sizeof(Row));
  return PyCapsule_New(made, "table", [](PyObject *capsule) {
    delete (Table *)PyCapsule_GetPointer(capsule, "table");
  });
}

PyObject *hop(PyObject *args) {
  PyObject *o[8], *blocks = Py_None;
  Hop job{};
  int measure;
  unsigned char lookahead;
  if (!PyArg_ParseTuple(args, "OOOOOOb(dd)(dd)dOdOp|O(dd)", o, o + 1, o + 2, o + 3, o + 4, o + 5,
                        &lookahead, job.diagonal, job.diagonal + 1, job.hopping, job.hopping + 1,
                        &job.x_scale, o + 6, &job.y_scale, o + 7, &measure, &blocks, job.in_time,
                        job.in_time + 1))
    return nullptr;
  const Field out(o[0], "out", true), in(o[1], "in", out);
  const Size columns = out[1], lanes = out[3];
  const Matrices links(o[2], "links", out.view.format, ANY, lanes);
  std::optional<Matrices> clover;
  if (blocks != Py_None)
    job.clover = clover.emplace(blocks, "clover", out.view.format, out[0], lanes, 54).view.buf;
  const Array halo(o[5], "halo", out.view.format, {ANY});
  const Crossings crossings(o[4], lanes);
  const Field x(o[6] == Py_None ? o[0] : o[6], "x", out);
  const Field y(o[7] == Py_None ? o[0] : o[7], "y", out);
  require(PyCapsule_IsValid(o[3], "table"), "rows", "must come from table()");
  const auto &[rows, least, most] = *(const Table *)PyCapsule_GetPointer(o[3], "table");
  require(least.site >= 0 && most.site < out[0], "rows", "name a site outside the field");
  for (int d = 0; d < 8; d++) {
    require(least.neighbour[d] >= 0 && most.neighbour[d] < out[0], "rows",
            "name a site outside the field");
    require(least.link[d] >= -(d % 4 == 3) && most.link[d] < links[0], "rows",
            "name a link that does not exist");
    require((most.edge[d] + 12 * crossings.width(d)) * columns + lanes <= halo[0], "halo",
            "is too short");
  }
  job.out = out.view.buf, job.in = in.view.buf, job.links = links.view.buf;
  job.x = o[6] == Py_None ? nullptr : x.view.buf, job.y = o[7] == Py_None ? nullptr : y.view.buf;
  job.halo = halo.view.buf, job.rows = rows.data(), job.crossings = crossings.as<Crossing>();
  job.count = rows.size(), job.columns = columns, job.lookahead = lookahead, job.measure = measure;
  run(job, out, lanes);
  return PyFloat_FromDouble(job.norm_squared);
}

PyObject *faces(PyObject *args) {
  PyObject *o[4];
  if (!PyArg_ParseTuple(args, "OOOO", o, o + 1, o + 2, o + 3)) return nullptr;
  const Field in(o[1], "in", false);
  const Array out(o[0], "out", in.view.format, {ANY}, true), rows(o[2], "rows", "i", {ANY, 2});
  const Crossings crossings(o[3], in[3]);
  Size length = in[3];
  for (const FaceRow *row = rows.as<FaceRow>(); row < rows.as<FaceRow>() + rows[0]; row++) {
    require(within(row->site, in[0]) && within(row->direction, 8), "rows", "are out of range");
    length += 12 * crossings.width(row->direction) * in[1];
  }
  require(length <= out[0], "out", "is too short");
  Faces job{out.view.buf, in.view.buf, rows.as<FaceRow>(), crossings.as<Crossing>(), rows[0],
            in[1]};
  run(job, in, in[3]);
  Py_RETURN_NONE;
}

PyObject *combine(PyObject *args) {
  PyObject *o[3];
  Py_ssize_t lanes;
  if (!PyArg_ParseTuple(args, "OOOn", o, o + 1, o + 2, &lanes)) return nullptr;
  const Array work(o[0], "work", "fd", {ANY, ANY}, true), terms(o[1], "terms", "i", {ANY, 2});
  const Array coefficients(o[2], "coefficients", "d", {terms[0]});
  require_vectors(work, "work", lanes);
  require(work[1] * work.view.itemsize % COMBINE_BYTES == 0, "work", "needs rows of 512 n bytes");
  for (Size k = 0; k < 2 * terms[0]; k++)
    require(within(terms.as<Index>()[k], work[0]), "terms", "name a row outside the work space");
  Combine job{work.view.buf, terms.as<Term>(), coefficients.as<double>(), terms[0], work[1]};
  run(job, work, lanes);
  Py_RETURN_NONE;
}

PyObject *transpose(PyObject *args) {
  PyObject *o[4];
  double scale;
  int first, unpack;
  if (!PyArg_ParseTuple(args, "OOOOidp", o, o + 1, o + 2, o + 3, &first, &scale, &unpack))
    return nullptr;
  const Field packed(o[0], "packed", !unpack);
  const Size volume = packed[0] * packed[3];
  const Array natural(o[1], "natural", "fd", {packed[1], volume, ANY}, unpack);
  require((first == 0 || first == 12) && first + natural[2] <= 24 && natural[2] % 12 == 0,
          "natural", "has the wrong shape");
  const char *computed = packed.computed_bytes() == 4 ? "f" : "d";
  const Matrices frames(o[3], "frames", computed, packed[0], packed[3]);
  const Array sites(o[2], "sites", "i", {packed[0], packed[3]});
  require(!natural.overlaps(packed), "natural", "overlaps packed");
  for (Size k = 0; k < volume; k++)
    require(within(sites.as<Index>()[k], volume), "sites", "are out of range");
  Transpose job{packed.view.buf, natural.view.buf, frames.view.buf, sites.as<Index>(), packed[0],
                packed[1], first, natural[2], scale, bool(unpack), natural.view.itemsize == 4};
  run(job, packed, packed[3]);
  Py_RETURN_NONE;
}

PyObject *multiply(PyObject *args) {
  PyObject *o[3];
  int adjoint_a, adjoint_b;
  if (!PyArg_ParseTuple(args, "OOOpp", o, o + 1, o + 2, &adjoint_a, &adjoint_b)) return nullptr;
  const Array out(o[0], "out", "Zd", {ANY, 3, 3}, true);
  const Array a(o[1], "a", "Zd", {out[0], 3, 3}), b(o[2], "b", "Zd", {out[0], 3, 3});
  const auto loop = adjoint_a ? (adjoint_b ? multiply_links<1, 1> : multiply_links<1, 0>)
                              : (adjoint_b ? multiply_links<0, 1> : multiply_links<0, 0>);
  loop(out.as<Link>(), a.as<Link>(), b.as<Link>(), out[0]);
  Py_RETURN_NONE;
}

PyObject *staples(PyObject *args) {
  PyObject *o[3];
  if (!PyArg_ParseTuple(args, "OOO", o, o + 1, o + 2)) return nullptr;
  const Array out(o[0], "out", "Zd", {ANY, 3, 3}, true), links(o[1], "links", "Zd", {ANY, 3, 3});
  const Array rows(o[2], "rows", "i", {ANY, 6, out[0]});
  for (Size k = 0; k < 6 * rows[0] * out[0]; k++)
    require(within(rows.as<Index>()[k], links[0]), "rows", "name a link outside the field");
  sum_staples(out.as<Link>(), links.as<Link>(), rows.as<Index>(), rows[0], out[0]);
  Py_RETURN_NONE;
}

PyObject *vector_bytes(PyObject *) { return PyLong_FromLong(widest_vector()); }

PyObject *has_half(PyObject *) { return PyBool_FromLong(converts_half()); }

// AMD's cores before Zen 2 convert 128 bits a cycle, which costs more than the bytes save.
PyObject *half_is_slow(PyObject *) {
#ifdef HAS_ASSEMBLY
  if (__builtin_cpu_is("znver1") || __builtin_cpu_is("amdfam15h")) Py_RETURN_TRUE;
#endif
  Py_RETURN_FALSE;
}

PyMethodDef methods[] = {METHOD(hop),      METHOD(faces),   METHOD(combine),      METHOD(transpose),
                         METHOD(multiply), METHOD(staples), METHOD(vector_bytes), METHOD(has_half),
                         METHOD(table),    METHOD(half_is_slow), {}};
PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_loops", "Compiled loops.", 0, methods};

}  // namespace

PyMODINIT_FUNC PyInit__loops() { return PyModule_Create(&definition); }
