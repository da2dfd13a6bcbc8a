/* What Python sees. cffi reads this file too, so it has no preprocessor lines. */

/* A square pattern by rows, and an order of elimination: pivot j is row order[j], and row i is pivot rank[i]. */
typedef struct {
    int size;
    const int *starts, *columns, *order, *rank;
} Graph;

/* Front f eliminates the pivots from first[f] up to first[f + 1]. Its rows are those pivots and then its border, in
   rising order, from rows[row_starts[f]]. Its columns of L are a dense panel, by columns, from panel_starts[f]. What it
   leaves to its parent, a square the size of its border, lies on the stack from update_starts[f]. */
typedef struct {
    int count;
    const int *first, *rows, *children, *child_starts;
    const int64_t *row_starts, *panel_starts, *update_starts;
} Fronts;

/* Fortran routines, which take every argument by address. */
typedef struct {
    void *dpotrf, *dtrsm, *dsyrk, *dgemm, *dtrsv, *dgemv;
} Blas;

/* One factorisation, of the matrix with `values` at the graph's entries. `panels` gets L, and `pivots` its diagonal. */
typedef struct {
    const Blas *blas;
    const Fronts *fronts;
    const Graph *graph;
    const double *values;
    double *panels, *stack, *pivots;
} Job;

/* Compressed rows. */
typedef struct {
    int height;
    const int *starts, *columns;
    const double *values;
} Matrix;

/* Up to this height, the calls to BLAS that would factorise a front take longer than its arithmetic. */
enum { SMALL = 96 };

/* A strip is vectors side by side, in the order of elimination: value k of pivot j is at j * width + k. */
enum { NARROW = 8, WIDE = 32 };

void elimination_tree(const Graph *graph, int *parent, int *ancestor);
void postorder(int size, const int *parent, int *weight, int *place, int *cursor);
int find_fronts(const Graph *graph, const int *parent, const int *weight, int *first, int64_t *row_starts, int *rows,
                int64_t capacity, int *work);
void tree_depths(int size, const int *parent, int *depth);

int factorise(const Job *job, int *work, int first, int end);
void gather_columns(const Job *job, int *work, int number, int from, int to);
int factorise_corner(const Job *job, int *work, int number, int first, int end);
void solve_rows(const Job *job, int *work, int number, int first, int end, int from, int to);
void update_columns(const Job *job, int *work, int number, int first, int end, int from, int to);

enum { POSITIVE_DIAGONAL = 1, SYMMETRIC = 2, ROWS_CANCEL = 4, COLUMNS_CANCEL = 8 };
int measure(const Matrix *matrix, const double *probe, double *norms, double *by_rows, double *by_columns);
double backward_error(const Matrix *matrix, const double *norms, const double *right, const double *answer,
                      double largest, double *residual);

void solve_vector(const Blas *blas, const Fronts *fronts, const double *panels, double *x, double *work);
void solve_strip(const Fronts *fronts, const double *panels, double *strip, int width);

void fill_strip(const double *rows, int count, int size, const int *rank, double *strip, int width);
int multiply_strip(const Matrix *matrix, const double *strip, int width, double *result, const int64_t *places,
                   int count);
