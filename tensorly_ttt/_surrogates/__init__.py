"""A tubal train of polynomials, fitted by regression to the runs of a simulator.

Each slice of the transformed responses is a function of the parameters: a tensor train whose cores
are series of orthonormal polynomials. Every run informs every slice. The fit runs on the host.

================ ===============================================================================
`estimator`      `TubalSurrogate`, the public class. Start reading here.
`runs`           `tubal_surrogate`, which runs the simulator itself
`tables`         the user's runs, checked
`parameters`     names and distributions
`bases`          the polynomials that are orthonormal under those
`series`         one slice as a function, and the arithmetic on its cores
`regression`     the fit of one slice, by Gauss-Newton steps
`continuation`   the walk over the slices, each starting from its neighbour
`orders`         which parameters belong side by side
`ensemble`       several fits in different orders: their mean, and its error
`expansion`      the result, and its values on the active backend
`study`          all that a fit leaves behind, also as plain arrays
`statistics`     variances and Sobol indices, from the cores
`calibration`    the parameters that match a measured response
`plots`          the picture of a study
================ ===============================================================================
"""
