//! The native half of the Python package `veildraw`. Its types are in `python/veildraw/_native.pyi`.
//!
//! Most of the package makes the calls of `veildraw-app`, as the command line does. What moves
//! arrays is here.

mod caller;
mod calls;
mod cluster;
mod columns;
mod drawing;
mod epoch;
mod errors;
mod keywords;
mod paid_steps;
mod schemas;
mod sealing;
mod stream;
mod vault;

use pyo3::prelude::*;

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    veildraw_app::reach_s3();
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<vault::Vault>()?;
    module.add_class::<stream::Stream>()?;
    module.add_class::<paid_steps::PaidSteps>()?;
    module.add_class::<paid_steps::Noise>()?;
    module.add_class::<epoch::Epoch>()?;
    module.add_class::<sealing::Writer>()?;
    module.add_class::<sealing::Pieces>()?;
    module.add_class::<cluster::ClusterEpoch>()?;
    module.add_function(wrap_pyfunction!(calls::main, module)?)?;
    module.add_function(wrap_pyfunction!(calls::command, module)?)?;
    module.add_function(wrap_pyfunction!(calls::call, module)?)?;
    module.add_function(wrap_pyfunction!(sealing::seal_task, module)?)?;
    module.add_function(wrap_pyfunction!(cluster::draw_task, module)?)?;
    module.add_function(wrap_pyfunction!(calls::default_key, module)?)?;
    module.add_function(wrap_pyfunction!(schemas::check_schema, module)?)?;
    module.add_function(wrap_pyfunction!(calls::count, module)?)?;
    module.add_function(wrap_pyfunction!(schemas::schema_json, module)?)?;
    module.add_function(wrap_pyfunction!(schemas::model_schema, module)?)
}
