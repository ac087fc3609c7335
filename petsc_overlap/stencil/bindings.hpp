// What the two compiled modules share: checked arrays, and the choice of an instruction set.
#pragma once
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <algorithm>
#include <initializer_list>
#include <string>

#include "loops.hpp"

namespace {

struct Refusal { std::string message; };

void require(bool holds, const char *name, const char *problem) {
  if (!holds) throw Refusal{std::string(name) + " " + problem};
}

constexpr Size ANY = -1;

// A C-contiguous array, borrowed for one call. `formats` has the codes that it may have.
class Array {
  struct Borrowed {
    Py_buffer buffer{};
    ~Borrowed() { PyBuffer_Release(&buffer); }
  } borrowed;

 public:
  const Py_buffer &view = borrowed.buffer;

  Array(PyObject *object, const char *name, const char *formats, std::initializer_list<Size> shape,
        bool writable = false) {
    const int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (writable ? PyBUF_WRITABLE : 0);
    require(PyObject_GetBuffer(object, &borrowed.buffer, flags) == 0, name,
            writable ? "must be a writable C-contiguous array" : "must be a C-contiguous array");
    const char *format = view.format;
    const bool fits = *formats == 'Z' ? !std::strcmp(formats, format)
                                      : !format[1] && std::strchr(formats, *format);
    require(fits, name, "has the wrong type or alignment");
    require(view.ndim == int(shape.size()), name, "has the wrong number of dimensions");
    int axis = 0;
    for (Size extent : shape) {
      require(extent == ANY || extent == view.shape[axis], name, "has the wrong shape");
      axis++;
    }
  }
  Size operator[](int axis) const { return view.shape[axis]; }
  template <class T> T *as() const { return static_cast<T *>(view.buf); }
  // Half precision is computed in single.
  Size computed_bytes() const { return std::max<Size>(view.itemsize, 4); }
  bool overlaps(const Array &other) const {
    return as<char>() < other.as<char>() + other.view.len &&
           other.as<char>() < as<char>() + view.len;
  }
};

int widest_vector() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f")) return 64;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return 32;
#endif
  return 16;
}

bool within(Index index, Size count) { return index >= 0 && index < count; }

#ifdef __x86_64__
#define TARGET(features) __attribute__((target(features)))
#else
#define TARGET(features)
#endif

template <PyObject *(*function)(PyObject *)> PyObject *guarded(PyObject *, PyObject *args) {
  try {
    return function(args);
  } catch (const Refusal &refusal) {
    PyErr_SetString(PyExc_ValueError, refusal.message.c_str());
    return nullptr;
  } catch (const std::bad_alloc &) {
    return PyErr_NoMemory();
  }
}

#define METHOD(name) {#name, guarded<name>, METH_VARARGS, "See the .pyi file."}

}  // namespace
