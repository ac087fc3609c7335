// Python bindings of algebra.hpp: check every array and index, then pick the instruction set.
#include "bindings.hpp"

#include <deque>
#include <vector>

#include "algebra.hpp"

namespace {
using namespace algebra;

struct Colours : Array {
  Colours(PyObject *object, const char *name, Size rows, Size slots, bool writable = false)
      : Array(object, name, "Zd", {rows, slots, 3, 3}, writable) {}
  Field field() const { return {as<double>(), (*this)[1]}; }
};

// Rows of site numbers below `limit`.
void require_sites(const Index *sites, Size count, Size limit) {
  Index least = 0, most = -1;
  for (Size k = 0; k < count; k++)
    least = std::min(least, sites[k]), most = std::max(most, sites[k]);
  require(least >= 0 && most < limit, "neighbours", "name a site outside the field");
}

template <class Job> TARGET("avx2,fma") void run_avx2(const Job &job) { job.run(); }

template <class Job> PyObject *run(const Job &job, bool wide) {
  require(!wide || widest_vector() >= 32, "wide", "needs AVX2");
  wide ? run_avx2(job) : job.run();
  Py_RETURN_NONE;
}

PyObject *paths(PyObject *args) {
  PyObject *o[5];
  int wide;
  if (!PyArg_ParseTuple(args, "OO!OOOp", o, &PyTuple_Type, o + 1, o + 2, o + 3, o + 4, &wide))
    return nullptr;
  const Array neighbours(o[2], "neighbours", "i", {ANY, ANY}), steps(o[3], "steps", "i", {ANY, 5});
  const Array weights(o[4], "weights", "d", {steps[0]});
  const Size sites = neighbours[1];
  const Colours out(o[0], "out", sites, ANY, true);
  std::deque<Colours> arrays;
  std::vector<Field> fields;
  for (Size k = 0; k < PyTuple_GET_SIZE(o[1]); k++) {
    fields.push_back(arrays.emplace_back(PyTuple_GET_ITEM(o[1], k), "a field", ANY, ANY).field());
    require(!out.overlaps(arrays.back()), "out", "overlaps a field");
  }
  std::vector<Size> rows(neighbours[0], INT32_MAX);  // of the shortest field that a shift serves
  for (const Step *step = steps.as<Step>(); step < steps.as<Step>() + steps[0]; step++) {
    require(within(step->action, ACTIONS), "steps", "name an unknown action");
    require(step->action != STORE || within(step->slot, out[1]), "steps", "are out of range");
    if (step->action > TIMES) continue;
    require(within(step->field, fields.size()) && within(step->shift, neighbours[0]) &&
                within(step->slot, fields[step->field].slots), "steps", "are out of range");
    rows[step->shift] = std::min(rows[step->shift], arrays[step->field][0]);
  }
  for (Size shift = 0; shift < neighbours[0]; shift++)
    require_sites(neighbours.as<Index>() + shift * sites, sites, rows[shift]);
  return run(Paths{out.field(), fields.data(), neighbours.as<Index>(), steps.as<Step>(),
                   weights.as<double>(), sites, steps[0]}, wide);
}

PyObject *rotate(PyObject *args) {
  PyObject *o[4];
  double factor;
  int wide;
  if (!PyArg_ParseTuple(args, "OdOOOp", o, &factor, o + 1, o + 2, o + 3, &wide)) return nullptr;
  const Colours out(o[0], "out", ANY, ANY, true), x(o[1], "x", out[0], out[1]);
  const Colours links(o[2], "links", out[0], ANY);
  const Array directions(o[3], "directions", "i", {out[1]});
  for (Size k = 0; k < out[1]; k++)
    require(within(directions.as<Index>()[k], links[1]), "directions", "are out of range");
  return run(Rotate{out.field(), x.field(), links.field(), directions.as<Index>(), out[0], factor},
             wide);
}

PyObject *unrotate(PyObject *args) {
  PyObject *o[4];
  int wide;
  if (!PyArg_ParseTuple(args, "OOOOp", o, o + 1, o + 2, o + 3, &wide)) return nullptr;
  const Colours x(o[2], "x", ANY, ANY), gradient(o[3], "gradient", x[0], x[1]);
  const Colours over_x(o[0], "over_x", x[0], x[1], true);
  const Colours over_links(o[1], "over_links", x[0], x[1], true);
  return run(Unrotate{over_x.as<double>(), over_links.as<double>(), x.as<double>(),
                      gradient.as<double>(), x[0] * x[1]}, wide);
}

struct Interleaved : Array {
  Interleaved(PyObject *object, bool writable)
      : Array(object, "spinors", "d", {ANY, 2, 24, LANES}, writable) {
    require(std::uintptr_t(view.buf) % sizeof(Real) == 0, "spinors", "are not aligned");
  }
};

template <class T> PyObject *interleave_as(PyObject **o, const char *format, bool wide) {
  const Interleaved out(o[0], true);
  const Array left(o[1], "left", format, {ANY, ANY, 12});
  const Array right(o[2], "right", format, {left[0], left[1], 12});
  require(within(left[0] - 1, LANES) && left[1] <= out[0], "left", "has the wrong shape");
  return run(Interleave<T>{out.as<Spinors>(), {left.as<T>(), right.as<T>()}, left[1], left[0]},
             wide);
}

PyObject *interleave(PyObject *args) {
  PyObject *o[3];
  int single, wide;
  if (!PyArg_ParseTuple(args, "OOOpp", o, o + 1, o + 2, &single, &wide)) return nullptr;
  return single ? interleave_as<float>(o, "Zf", wide) : interleave_as<double>(o, "Zd", wide);
}

PyObject *outer(PyObject *args) {
  PyObject *o[5];
  int wide;
  if (!PyArg_ParseTuple(args, "OOOOOp", o, o + 1, o + 2, o + 3, o + 4, &wide)) return nullptr;
  const Colours out(o[0], "out", ANY, ANY, true);
  const Interleaved spinors(o[1], false);
  const Array neighbours(o[2], "neighbours", "i", {ANY, out[0]});
  const Array products(o[3], "products", "i", {out[1], 10});
  const Array factors(o[4], "factors", "Zd", {out[1], 4});
  require(out[0] <= spinors[0], "spinors", "are too few");
  require_sites(neighbours.as<Index>(), neighbours[0] * out[0], spinors[0]);
  for (Size n = 0; n < out[1]; n++) {
    const Product &product = products.as<Product>()[n];
    bool valid = within(product.shift, neighbours[0]) && within(product.orders, 3);
    for (int s = 0; s < 4; s++) valid &= within(product.near[s], 4) && within(product.far[s], 4);
    require(valid, "products", "are out of range");
  }
  return run(Outer{out.field(), spinors.as<Spinors>(), neighbours.as<Index>(),
                   products.as<Product>(), factors.as<Factors>(), out[0]}, wide);
}

PyMethodDef methods[] = {METHOD(paths), METHOD(rotate), METHOD(unrotate), METHOD(interleave),
                         METHOD(outer), {}};
PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_algebra", "Compiled loops.", 0, methods};

}  // namespace

PyMODINIT_FUNC PyInit__algebra() { return PyModule_Create(&definition); }
