/* Small models behind the FMI 2 and FMI 3 interfaces, which check every call against the state machines
   of the specifications. A call out of order fails, and is written to the file that FMU_JOURNAL names.

   spring  s' = v, v' = u - k s - c v, y = s + 2 u. With `steady`, it starts at s = u / k.
   ball    falls from s = 1 and bounces with restitution c; it ends the simulation after `last` bounces. As in
           the standard's own example, a bounce leaves it at DBL_MIN, and with `steady` it rests once it is slow.
           It discards a request for its indicator more than `depth` below the floor.
   timer   adds `step` to `count` every 0.1 s while `enabled`; s' = 1, and with `steady` a step event
           takes 1 off s whenever s has passed 1.
   hold    samples v = u every 0.25 s from the start, and counts its samples. Before each but the first, it
           announces the present time as its next event `repeats` times. After `last` samples it has no more,
           but goes on announcing the time of the last.
   lag     s' = -s / 10, and v' = -400 (v - k cos 30 t) with a nominal value of k. If c is not 0, k is multiplied
           by c at t = 0.5, where v is reset to 0.
   valve   s' = 1 while u > 0.5, a relation that has no indicator and is tested only at events. v is the input
           with which it last entered event mode. */

#include <float.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "fmi2Functions.h"
#include "fmi3Functions.h"

enum { TIME, S, V, DS, DV, U, Y, K, C, STEADY, LAST, COUNT, STEP, ENABLED, FAIL_AT, INDICATOR, DEPTH, REPEATS,
       TOLERANCE, VARIABLES, STATES, SEED };
enum { NEW = 1, INITIALISING = 2, EVENT = 4, CONTINUOUS = 8, STEPPING = 16, ENDED = 32, FAILED = 64, ASKED_TO_END = 128 };
enum { OK, DISCARD = 2, ERROR };

typedef struct {
    double v[VARIABLES], next_event, earliest, last_step;
    int mode, open, resting, repeated, rescaled, settled, set_since_step, has_experiment;
} State;

typedef struct {
    State s;
    char model, name[64];
    int cosimulation;
    fmi2CallbackLogger log2;
    fmi3LogMessageCallback log3;
    void *environment;
} Model;

static int instances;

static void journal(const char *first, const char *second) {
    FILE *file = getenv("FMU_JOURNAL") ? fopen(getenv("FMU_JOURNAL"), "a") : NULL;
    if (file) fprintf(file, "%s%s\n", first, second), fclose(file);
}

static void say(Model *m, int status, const char *text) {
    if (m->log2) m->log2(m->environment, m->name, status, "log", "%s", text);
    if (m->log3) m->log3(m->environment, status, "log", text);
}

static int violation(Model *m, const char *text) {
    journal("violation: ", text);
    say(m, ERROR, text);
    m->s.mode = FAILED;
    return ERROR;
}

#define REQUIRE(condition) if (!(condition)) return violation(m, #condition)
#define IN(modes) if (!(m->s.mode & (modes))) return violation(m, __func__)

static void compute(Model *m) {
    double *v = m->s.v;
    if (m->model == 's' && v[STEADY] && m->s.mode == INITIALISING) v[S] = v[U] / v[K];
    v[DS] = m->model == 't' ? 1 : v[V];
    v[DV] = m->model == 's' ? v[U] - v[K] * v[S] - v[C] * v[V] : m->model == 'b' ? -9.81 : 0;
    if (m->s.resting) v[DV] = 0;
    if (m->model == 'l') v[DS] = -v[S] / 10, v[DV] = -400 * (v[V] - v[K] * cos(30 * v[TIME]));
    if (m->model == 'v') v[DS] = m->s.open;
    v[Y] = v[S] + 2 * v[U];
    v[INDICATOR] = m->model == 'b' ? v[S] : 1;
}

static int fails(Model *m, double t) {
    if (t < m->s.v[FAIL_AT]) return 0;
    say(m, ERROR, "the spring has snapped");
    m->s.mode = FAILED;
    return 1;
}

/* Returns whether the simulation should end. */
static int update(Model *m) {
    double *v = m->s.v;
    if (m->model == 'b' && v[S] <= 0 && v[V] < 0) {
        v[S] = DBL_MIN, v[V] *= -v[C], v[COUNT]++;
        if (v[STEADY] && v[V] < 0.1) v[V] = 0, m->s.resting = 1;
    }
    if (m->model == 'v') m->s.open = v[U] > 0.5;
    if (m->model == 'l' && v[C] && v[TIME] >= m->s.next_event)
        v[K] *= v[C], v[V] = 0, m->s.rescaled = 1, m->s.next_event = 1e9;
    if (m->model == 'h') {
        if (v[TIME] < m->s.next_event || v[COUNT] >= v[LAST] || (v[COUNT] && m->s.repeated++ < v[REPEATS])) return 0;
        v[V] = v[U], m->s.repeated = 0;
        if (++v[COUNT] < v[LAST]) m->s.next_event += 0.25;
        return 0;
    }
    if (m->model == 't' && v[STEADY] && v[S] > 1) v[S] -= 1;
    if (m->model == 't' && v[TIME] >= m->s.next_event) v[COUNT] += v[ENABLED] * v[STEP], m->s.next_event += 0.1;
    if (m->model == 't') v[V] = v[ENABLED];
    return v[COUNT] >= v[LAST];
}

static Model *create(const char *name, const char *token, int cosimulation, void *environment) {
    Model *m = calloc(1, sizeof(Model));
    double *v = m->s.v;
    snprintf(m->name, sizeof m->name, "%s", name);
    m->model = token[0], m->cosimulation = cosimulation, m->environment = environment, m->s.mode = NEW;
    v[S] = m->model != 't', v[K] = 4, v[C] = 0.5, v[STEP] = v[ENABLED] = 1, v[LAST] = 1e9, v[FAIL_AT] = v[DEPTH] = 1e9;
    journal(instances++ ? "violation: a second instance in one binary" : "created", "");
    return m;
}

static void destroy(Model *m) {
    journal(m->s.mode & (NEW | ENDED | FAILED) ? "freed" : "violation: freed before it was terminated", "");
    instances--, free(m);
}

static int start_at(Model *m, double t, double tolerance) {
    IN(NEW);
    m->s.v[TOLERANCE] = tolerance;
    m->s.v[TIME] = m->s.earliest = m->s.last_step = t, m->s.has_experiment = 1;
    m->s.next_event = t + (m->model == 'h' ? 0 : m->model == 'l' ? 0.5 : 0.1);
    return OK;
}

static int enter_initialisation(Model *m) {
    IN(NEW);
    REQUIRE(m->s.has_experiment);
    say(m, OK, "chatter that nobody asked for");
    m->s.mode = INITIALISING;
    return OK;
}

static int exit_initialisation(Model *m) {
    IN(INITIALISING);
    compute(m);
    if (m->model == 'h' && m->cosimulation) update(m);
    m->s.mode = m->cosimulation ? STEPPING : EVENT;
    return OK;
}

static int terminate(Model *m) {
    IN(EVENT | CONTINUOUS | STEPPING | ASKED_TO_END);
    m->s.mode = ENDED;
    return OK;
}

static int set(Model *m, unsigned reference, double value) {
    if (reference == U) {
        IN(INITIALISING | EVENT | CONTINUOUS | STEPPING);
    } else if (reference == STEP || reference == ENABLED) {
        IN(INITIALISING | EVENT | STEPPING);
    } else {
        IN(NEW | INITIALISING);
    }
    m->s.set_since_step = m->s.mode == STEPPING, m->s.settled = 0, m->s.v[reference] = value;
    return OK;
}

static int get(Model *m, unsigned reference, double *value) {
    IN(INITIALISING | EVENT | CONTINUOUS | STEPPING | ASKED_TO_END);
    REQUIRE(!m->s.set_since_step);
    compute(m);
    *value = m->s.v[reference];
    return OK;
}

static int get_vector(Model *m, unsigned first, size_t size, double *values, size_t n) {
    REQUIRE(n == size && !m->cosimulation);
    if (first == DS && fails(m, m->s.v[TIME])) return ERROR;
    if (first == INDICATOR && m->s.v[S] < -m->s.v[DEPTH]) return say(m, DISCARD, "too deep"), DISCARD;
    for (size_t i = 0; i < n; i++)
        if (get(m, first + i, values + i)) return ERROR;
    return OK;
}

static int get_nominals(Model *m, double *nominals, size_t n) {
    REQUIRE(n == 2 && !m->cosimulation);
    nominals[0] = 1, nominals[1] = m->model == 'l' ? m->s.v[K] : 1, m->s.rescaled = 0;
    return OK;
}

static int has_time_events(Model *m) { return m->model == 't' || m->model == 'h' || m->model == 'l'; }

static int set_time(Model *m, double t) {
    IN(CONTINUOUS);
    REQUIRE(t >= m->s.earliest);
    REQUIRE(m->model != 't' || t <= m->s.next_event);
    m->s.v[TIME] = t;
    return OK;
}

static int set_states(Model *m, const double *x, size_t n) {
    IN(CONTINUOUS);
    REQUIRE(n == 2);
    m->s.v[S] = x[0], m->s.v[V] = x[1];
    return OK;
}

static int complete_step(Model *m, int *event) {
    IN(CONTINUOUS);
    REQUIRE(m->s.v[TIME] >= m->s.last_step);
    m->s.earliest = m->s.last_step, m->s.last_step = m->s.v[TIME];
    *event = m->model == 't' && m->s.v[STEADY] && m->s.v[S] > 1;
    return OK;
}

static int enter_event(Model *m) {
    IN(CONTINUOUS);
    REQUIRE(m->s.last_step == m->s.v[TIME]);
    if (m->model == 'v') m->s.v[V] = m->s.v[U];
    m->s.mode = EVENT, m->s.settled = 0, m->s.earliest = m->s.v[TIME];
    return OK;
}

/* The first iteration only asks for a second, so that an importer must iterate. */
static int iterate(Model *m, int *again, int *ends) {
    IN(EVENT);
    *again = !m->s.settled++, *ends = !*again && update(m);
    if (*ends) m->s.mode = ASKED_TO_END;
    return OK;
}

static int enter_continuous(Model *m) {
    IN(EVENT);
    REQUIRE(m->s.settled >= 2);
    m->s.mode = CONTINUOUS;
    return OK;
}

static int do_step(Model *m, double t, double h) {
    double *v = m->s.v;
    IN(STEPPING);
    REQUIRE(h > 0 && fabs(t - v[TIME]) < 1e-12);
    if (fails(m, t + h)) return ERROR;
    m->s.set_since_step = 0;
    for (int i = 1, n = ceil(h / 1e-5); i <= n; i++) { /* the midpoint rule */
        double s = v[S], speed = v[V], dt = h / n;
        compute(m), v[S] += dt / 2 * v[DS], v[V] += dt / 2 * v[DV];
        compute(m), v[S] = s + dt * v[DS], v[V] = speed + dt * v[DV], v[TIME] = t + i * dt;
        if (update(m)) return m->s.mode = ASKED_TO_END, DISCARD;
    }
    return OK;
}

static int store(void **state, const void *from) {
    memcpy(*state = malloc(sizeof(State)), from, sizeof(State));
    return OK;
}

#define M ((Model *)c)
#define ACCESS2(Name, Type) \
    fmi2Status fmi2Get##Name(fmi2Component c, const fmi2ValueReference r[], size_t n, Type v[]) { \
        for (size_t i = 0; i < n; i++) { double x; if (get(c, r[i], &x)) return fmi2Error; v[i] = x; } \
        return fmi2OK; } \
    fmi2Status fmi2Set##Name(fmi2Component c, const fmi2ValueReference r[], size_t n, const Type v[]) { \
        for (size_t i = 0; i < n; i++) if (set(c, r[i], v[i])) return fmi2Error; \
        return fmi2OK; }
ACCESS2(Real, fmi2Real) ACCESS2(Integer, fmi2Integer) ACCESS2(Boolean, fmi2Boolean)

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String token, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible, fmi2Boolean logging) {
    Model *m = create(name, token, type == fmi2CoSimulation, callbacks->componentEnvironment);
    m->log2 = callbacks->logger;
    return m;
}
void fmi2FreeInstance(fmi2Component c) { destroy(c); }
fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean a, fmi2Real b, fmi2Real t, fmi2Boolean d, fmi2Real e) {
    return start_at(c, t, a ? b : 0);
}
fmi2Status fmi2EnterInitializationMode(fmi2Component c) { return enter_initialisation(c); }
fmi2Status fmi2ExitInitializationMode(fmi2Component c) { return exit_initialisation(c); }
fmi2Status fmi2Terminate(fmi2Component c) { return terminate(c); }
fmi2Status fmi2EnterEventMode(fmi2Component c) { return enter_event(c); }
fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c) { return enter_continuous(c); }
fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info) {
    info->valuesOfContinuousStatesChanged = 1;
    int status = iterate(c, &info->newDiscreteStatesNeeded, &info->terminateSimulation);
    info->nominalsOfContinuousStatesChanged = M->s.rescaled;
    info->nextEventTimeDefined = has_time_events(c), info->nextEventTime = M->s.next_event;
    return status;
}
fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean a, fmi2Boolean *event, fmi2Boolean *ends) {
    return *ends = 0, complete_step(c, event);
}
fmi2Status fmi2SetTime(fmi2Component c, fmi2Real t) { return set_time(c, t); }
fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t n) { return set_states(c, x, n); }
fmi2Status fmi2GetContinuousStates(fmi2Component c, fmi2Real x[], size_t n) { return get_vector(c, S, 2, x, n); }
fmi2Status fmi2GetDerivatives(fmi2Component c, fmi2Real x[], size_t n) { return get_vector(c, DS, 2, x, n); }
fmi2Status fmi2GetEventIndicators(fmi2Component c, fmi2Real z[], size_t n) { return get_vector(c, INDICATOR, 1, z, n); }
fmi2Status fmi2GetNominalsOfContinuousStates(fmi2Component c, fmi2Real x[], size_t n) { return get_nominals(c, x, n); }
fmi2Status fmi2DoStep(fmi2Component c, fmi2Real t, fmi2Real h, fmi2Boolean a) { return do_step(c, t, h); }
fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value) {
    return *value = kind == fmi2Terminated && M->s.mode == ASKED_TO_END, fmi2OK;
}
fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value) {
    return *value = kind == fmi2LastSuccessfulTime ? M->s.v[TIME] : NAN, fmi2OK;
}
fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *s) { return store(s, &M->s); }
fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate s) { return M->s = *(State *)s, fmi2OK; }
fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *s) { return free(*s), fmi2OK; }
fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate s, size_t *n) { return *n = sizeof(State), fmi2OK; }
fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate s, fmi2Byte b[], size_t n) { return memcpy(b, s, n), fmi2OK; }
fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte b[], size_t n, fmi2FMUstate *s) { return store(s, b); }

/* STATES is the array (s, v). */
#define ACCESS3(Name) \
    fmi3Status fmi3Get##Name(fmi3Instance c, const fmi3ValueReference r[], size_t n, fmi3##Name v[], size_t size) { \
        Model *m = c; size_t k = 0; \
        for (size_t i = 0; i < n; i++) for (int j = 0; j <= (r[i] == STATES); j++) { \
            double x; REQUIRE(k < size); if (get(c, r[i] == STATES ? S + j : r[i], &x)) return fmi3Error; v[k++] = x; } \
        REQUIRE(k == size); return fmi3OK; } \
    fmi3Status fmi3Set##Name(fmi3Instance c, const fmi3ValueReference r[], size_t n, const fmi3##Name v[], size_t size) { \
        for (size_t i = 0; i < n; i++) if (set(c, r[i], v[i])) return fmi3Error; \
        return fmi3OK; }
ACCESS3(Float64) ACCESS3(Int32) ACCESS3(Boolean)

/* SEED has 64 bits. Its last three digits become the count. */
fmi3Status fmi3SetInt64(fmi3Instance c, const fmi3ValueReference r[], size_t n, const fmi3Int64 v[], size_t size) {
    Model *m = c;
    REQUIRE(n == 1 && r[0] == SEED);
    return set(c, COUNT, v[0] % 1000);
}

fmi3Instance fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
                                          fmi3Boolean logging, fmi3InstanceEnvironment e, fmi3LogMessageCallback log) {
    Model *m = create(name, token, 0, e);
    return m->log3 = log, m;
}
fmi3Instance fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
                                         fmi3Boolean logging, fmi3Boolean events, fmi3Boolean early,
                                         const fmi3ValueReference r[], size_t n, fmi3InstanceEnvironment e,
                                         fmi3LogMessageCallback log, fmi3IntermediateUpdateCallback update) {
    Model *m = create(name, token, 1, e);
    return m->log3 = log, m;
}
void fmi3FreeInstance(fmi3Instance c) { destroy(c); }
fmi3Status fmi3EnterInitializationMode(fmi3Instance c, fmi3Boolean a, fmi3Float64 b, fmi3Float64 t, fmi3Boolean d, fmi3Float64 e) {
    return start_at(c, t, a ? b : 0) ? ERROR : enter_initialisation(c);
}
fmi3Status fmi3ExitInitializationMode(fmi3Instance c) { return exit_initialisation(c); }
fmi3Status fmi3Terminate(fmi3Instance c) { return terminate(c); }
fmi3Status fmi3EnterEventMode(fmi3Instance c) { return enter_event(c); }
fmi3Status fmi3EnterContinuousTimeMode(fmi3Instance c) { return enter_continuous(c); }
fmi3Status fmi3UpdateDiscreteStates(fmi3Instance c, fmi3Boolean *again, fmi3Boolean *ends, fmi3Boolean *nominals,
                                    fmi3Boolean *values, fmi3Boolean *timed, fmi3Float64 *time) {
    int a = 0, e = 0, status = iterate(c, &a, &e);
    *again = a, *ends = e, *nominals = M->s.rescaled, *values = 1, *timed = has_time_events(c), *time = M->s.next_event;
    return status;
}
fmi3Status fmi3CompletedIntegratorStep(fmi3Instance c, fmi3Boolean a, fmi3Boolean *event, fmi3Boolean *ends) {
    int wanted = 0, status = complete_step(c, &wanted);
    return *event = wanted, *ends = 0, status;
}
fmi3Status fmi3SetTime(fmi3Instance c, fmi3Float64 t) { return set_time(c, t); }
fmi3Status fmi3SetContinuousStates(fmi3Instance c, const fmi3Float64 x[], size_t n) { return set_states(c, x, n); }
fmi3Status fmi3GetContinuousStates(fmi3Instance c, fmi3Float64 x[], size_t n) { return get_vector(c, S, 2, x, n); }
fmi3Status fmi3GetContinuousStateDerivatives(fmi3Instance c, fmi3Float64 x[], size_t n) { return get_vector(c, DS, 2, x, n); }
fmi3Status fmi3GetEventIndicators(fmi3Instance c, fmi3Float64 z[], size_t n) { return get_vector(c, INDICATOR, 1, z, n); }
fmi3Status fmi3GetNominalsOfContinuousStates(fmi3Instance c, fmi3Float64 x[], size_t n) { return get_nominals(c, x, n); }
fmi3Status fmi3DoStep(fmi3Instance c, fmi3Float64 t, fmi3Float64 h, fmi3Boolean a, fmi3Boolean *event,
                      fmi3Boolean *ends, fmi3Boolean *early, fmi3Float64 *reached) {
    int status = do_step(c, t, h);
    *event = *early = 0, *ends = status == DISCARD, *reached = M->s.v[TIME];
    return status == DISCARD ? OK : status;
}
fmi3Status fmi3GetFMUState(fmi3Instance c, fmi3FMUState *s) { return store(s, &M->s); }
fmi3Status fmi3SetFMUState(fmi3Instance c, fmi3FMUState s) { return M->s = *(State *)s, fmi3OK; }
fmi3Status fmi3FreeFMUState(fmi3Instance c, fmi3FMUState *s) { return free(*s), fmi3OK; }
fmi3Status fmi3SerializedFMUStateSize(fmi3Instance c, fmi3FMUState s, size_t *n) { return *n = sizeof(State), fmi3OK; }
fmi3Status fmi3SerializeFMUState(fmi3Instance c, fmi3FMUState s, fmi3Byte b[], size_t n) { return memcpy(b, s, n), fmi3OK; }
fmi3Status fmi3DeserializeFMUState(fmi3Instance c, const fmi3Byte b[], size_t n, fmi3FMUState *s) { return store(s, b); }

/* The functions that these models do not need are generated, and end here. */
int unexpected(void *c, const char *name) { return violation(c, name); }
