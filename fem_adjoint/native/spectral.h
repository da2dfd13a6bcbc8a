/* Cells come in batches of LANES. The nodes of a cell are in lexicographic order, with the last axis fastest. */
typedef struct {
    int64_t batches, size;
    int64_t *nodes;    /* the entry of each node's first component, two to a word: (batch, node, lane / 2) */
    int64_t *offsets;  /* null, or a lattice: `nodes` has each batch's start, and a node's lanes lie this far on */
    int64_t apart;     /* from one component of a node to the next */
    double *inverse;   /* d(reference)/dx: (batch, node or 1, reference axis, axis, lane) */
    int *alike;        /* the batch whose `inverse` each one reads */
    int64_t *reached;  /* one past the last entry that should be in cache for each batch */
    int64_t *finished; /* no batch from this one on touches an earlier entry; multiples of LANES, and last `size` */
} Cells;

/* new = inverse (right-hand side - K last - near last - far before). `coupled` nodes have their own small matrices. */
typedef struct {
    double *moduli, *inverse, *near, *far;
    int64_t fixed_count, coupled_count;
    int *fixed, *coupled;
    int *alike; /* the batch whose moduli each one reads */
    int *plain; /* for each LANES entries, whether all of them have inertia alone */
    double *held, *coupled_inverse, *coupled_far;
} Step;

int lanes(void);
void subtract_forces(const Cells *cells, const double *moduli, const double *field, double *forces);
void step_rows(const Cells *cells, const Step *step, double *window, int64_t first, int64_t count, int backward);
void correlate_strains(const Cells *cells, int64_t rows, const double *adjoint, const double *field,
                       const double *weights, double *sums);
void correlate_pairs(int64_t size, int64_t rows, const double *adjoint, const double *window, const double *weights,
                     int64_t pairs, const int *left, const int *right, double *sums);
