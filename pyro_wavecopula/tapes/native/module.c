/* The Python module: it finds which interpreters this processor can run, and shares the rows among threads.
 *
 * OpenMP and glibc's vector functions are looked up at run time, so that a wheel depends on neither.
 */
#include <Python.h>
#include <dlfcn.h>
#include <stdio.h>

#include "program.h"

/* From the slowest to the fastest. This processor can run the first `supported` of them. */
static const struct {
    Interpreter *run;
    Quantiles *quantiles;
} SETS[] = {
    {run_baseline, quantiles_baseline},
#ifdef __x86_64__
    {run_avx2, quantiles_avx2},
    {run_avx512, quantiles_avx512},
#endif
};
static int supported = 1;

void *glibc_functions[2][OPERATION_COUNT];

static void examine_processor(void) {
#ifdef __x86_64__
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return;
    supported = 2;
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
        supported = 3;

    /* In the x86-64 vector ABI, these names follow a prefix for the instruction set. */
    static const char *const names[OPERATION_COUNT] = {
        [EXPM1] = "v_expm1", [ERF] = "v_erf", [ERFC] = "v_erfc", [TANH] = "v_tanh",
        [ATAN] = "v_atan",   [SIN] = "v_sin", [COS] = "v_cos",   [POW] = "vv_pow",
    };
    void *library = dlopen("libmvec.so.1", RTLD_NOW);
    for (int operation = 0; library && operation < OPERATION_COUNT; operation++)
        for (int set = 0; names[operation] && set < 2; set++) {
            char name[32];
            snprintf(name, sizeof name, "%s%s", set ? "_ZGVeN8" : "_ZGVdN4", names[operation]);
            glibc_functions[set][operation] = dlsym(library, name);
        }
#endif
}

/* Entry points of the OpenMP that torch has loaded, or NULL. Threads of our own would compete with torch's, which
 * keep their cores busy between operations. */
static void (*in_parallel)(void (*function)(void *), void *argument, unsigned threads, unsigned flags);
static int (*pause_openmp)(int kind);
enum { OMP_PAUSE_SOFT = 1 };

/* The blocks of LANES rows take turns on `arenas` sets of cells, each of `size` bytes. */
typedef struct {
    Interpreter *interpreter;
    Program program;
    char *memory;
    int64_t size, arenas, next_arena;
} Job;

/* Each thread takes arenas until none is left. */
static void work(void *argument) {
    Job *job = argument;
    for (int64_t arena; (arena = __atomic_fetch_add(&job->next_arena, 1, __ATOMIC_RELAXED)) < job->arenas;)
        for (int64_t row = arena * LANES; row < job->program.rows; row += job->arenas * LANES)
            job->interpreter(&job->program, job->memory + arena * job->size, row);
}

#define POINTER(address) ((void *)(uintptr_t)(address))

static int is_supported(int level) {
    if (level >= 0 && level < supported) return 1;
    PyErr_Format(PyExc_ValueError, "This processor does not have instruction set %d.", level);
    return 0;
}

static PyObject *run(PyObject *module, PyObject *arguments) {
    int level, threads;
    long long length, rows, size, arenas;
    unsigned long long code, tables, weights, ports, memory;
    if (!PyArg_ParseTuple(arguments, "iKLKKKLKLLi", &level, &code, &length, &tables, &weights, &ports, &rows, &memory,
                          &size, &arenas, &threads))
        return NULL;
    if (!is_supported(level)) return NULL;
    Program program = {POINTER(code), length, POINTER(tables), POINTER(weights), POINTER(ports), rows};
    Job job = {SETS[level].run, program, POINTER(memory), size, arenas, 0};

    PyThreadState *state = PyEval_SaveThread();
    if (threads > 1 && in_parallel)
        in_parallel(work, &job, threads, 0);
    else
        work(&job);
    PyEval_RestoreThread(state);
    return Py_BuildValue("");
}

static PyObject *quantiles(PyObject *module, PyObject *arguments) {
    int level;
    unsigned long long x, signal, geometry, scratch, out, by_w, by_signal;
    long long densities, points, knots, results;
    double far, floor;
    if (!PyArg_ParseTuple(arguments, "iKKKKKKKLLLLdd", &level, &x, &signal, &geometry, &scratch, &out, &by_w,
                          &by_signal, &densities, &points, &knots, &results, &far, &floor) || !is_supported(level))
        return NULL;
    Marginals job = {POINTER(x), POINTER(signal), POINTER(geometry), POINTER(scratch), POINTER(out), POINTER(by_w),
                     POINTER(by_signal), densities, points, knots, results, far, floor};
    PyThreadState *state = PyEval_SaveThread();
    SETS[level].quantiles(&job);
    PyEval_RestoreThread(state);
    return Py_BuildValue("");
}

/* After a fork, GNU OpenMP waits for ever for threads that the child does not have. So its idle threads are ended
 * first, and it starts new ones when it next needs them. */
static PyObject *before_fork(PyObject *module, PyObject *nothing) {
    if (pause_openmp) pause_openmp(OMP_PAUSE_SOFT);
    return Py_BuildValue("");
}

/* An OpenMP that is too old to end its threads cannot be used in the child. */
static PyObject *after_fork_in_child(PyObject *module, PyObject *nothing) {
    if (!pause_openmp) in_parallel = NULL;
    return Py_BuildValue("");
}

static PyMethodDef METHODS[] = {
    {"run", run, METH_VARARGS, "run(level, code, length, tables, weights, ports, rows, memory, size, arenas, threads)"},
    {"quantiles", quantiles, METH_VARARGS, "quantiles(level, then the fields of Marginals in program.h)"},
    {"before_fork", before_fork, METH_NOARGS, NULL},
    {"after_fork_in_child", after_fork_in_child, METH_NOARGS, NULL},
    {NULL},
};
static PyModuleDef MODULE = {PyModuleDef_HEAD_INIT, .m_name = "_interpreter", .m_size = -1, .m_methods = METHODS};

PyMODINIT_FUNC PyInit__interpreter(void) {
    examine_processor();
    in_parallel = dlsym(RTLD_DEFAULT, "GOMP_parallel");
    pause_openmp = dlsym(RTLD_DEFAULT, "omp_pause_resource_all");
    PyObject *module = PyModule_Create(&MODULE);
    if (module && PyModule_AddIntConstant(module, "BEST_LEVEL", supported - 1) < 0) Py_CLEAR(module);
    return module;
}
