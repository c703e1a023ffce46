//! A network with its parameters, and all that is needed to apply it to records.

mod persons;

use std::collections::HashMap;

use veildraw_dp::Seed;
use veildraw_schema::Schema;

use crate::encode::{Encoder, Target};
use crate::layers::{Layer, Operation};
use crate::network::Network;
use crate::recipe::Loss;
use crate::weights::{self, Stored, Tensor};
use crate::{Error, Recipe, refuse};
pub(crate) use persons::{Picked, Picker};

/// The version of the notes in a model's file.
const VERSION: &str = "1";

/// A recipe's network on a schema.
#[derive(Clone, Debug)]
pub struct Model {
    pub(crate) recipe: Recipe,
    pub(crate) encoder: Encoder,
    pub(crate) network: Network,
    pub(crate) loss: Loss,
    /// The frozen and the trained parameters. Both are empty until it is started.
    pub(crate) parameters: [Vec<f32>; 2],
    /// Set while it is trained on persons.
    pub(crate) picker: Option<Picker>,
}

impl Model {
    /// Checks a recipe against a schema. Nothing large is allocated until [`start`](Self::start).
    pub fn plan(recipe: &Recipe, schema: &Schema) -> Result<Self, Error> {
        let encoder = Encoder::new(&recipe.form, schema)?;
        let network = Network::new(&recipe.form, encoder.shape)?;
        encoder.target.1.check(network.outputs())?;
        let usual = if let Target::Number(_) = encoder.target.1 {
            Loss::SquaredError
        } else {
            Loss::CrossEntropy
        };
        Ok(Self {
            loss: recipe.form.loss.unwrap_or(usual),
            recipe: recipe.clone(),
            encoder,
            network,
            parameters: [vec![], vec![]],
            picker: None,
        })
    }

    /// Takes parameters from `weights` where it has them, and otherwise draws them as PyTorch does.
    pub fn start(&mut self, weights: Option<&[u8]>, seed: Seed) -> Result<(), Error> {
        let mut random = seed.public(veildraw_kernel::Public::StartingWeights).stream(0);
        let stored = weights.map(Stored::open).transpose()?;
        self.parameters = self.network.parameters.map(|count| vec![0.0; count]);
        let (mut loaded, mut fresh) = (false, Vec::new());
        for layer in self.network.layers.iter().filter(|layer| layer.weights > 0) {
            let parameters = &mut self.parameters[usize::from(layer.trained)][layer.start..]
                [..layer.parameters()];
            if stored.as_ref().map_or(Ok(false), |stored| stored.load("", layer, parameters))? {
                loaded = true;
                continue;
            }
            fresh.push(layer);
            if !layer.trained {
                return refuse(format!(
                    "the layer {:?} is frozen, and no weights are given for it; give --weights with \"{0}.weight\", or unfreeze it",
                    layer.name
                ));
            } else if let Operation::GroupNorm(_) = layer.operation {
                parameters[..layer.weights].fill(1.0);
            } else {
                let bound = (layer.output.channels as f32 / layer.weights as f32).sqrt();
                parameters
                    .fill_with(|| bound * (random.below(1 << 24) as f32 / (1 << 23) as f32 - 1.0));
            }
        }
        // A layer that was meant to be loaded has usually lost its name to a missing `flatten`.
        let is_used = |name: &str| {
            self.network
                .layers
                .iter()
                .any(|layer| layer.weights > 0 && name == format!("{}.weight", layer.name))
        };
        for layer in fresh {
            let Some(twin) =
                stored.iter().flat_map(|stored| stored.fitting(layer)).find(|name| !is_used(name))
            else {
                continue;
            };
            if layer.name.parse::<usize>().is_ok() {
                return refuse(format!(
                    "layer {} would start afresh, though {twin:?} has its shape and no layer; give the layer that name to load it, or any other to start afresh",
                    layer.name
                ));
            }
        }
        match stored {
            Some(stored) if !loaded => {
                let names: Vec<_> = stored.names().into_iter().take(20).collect();
                refuse(format!(
                    "no layer has its name in the weights, which hold {names:?}; set each layer's name"
                ))
            }
            _ => Ok(()),
        }
    }

    /// Reads a file that [`save`](Self::save) wrote, and gives the guarantee in it too.
    pub fn load(bytes: &[u8]) -> Result<(Self, String), Error> {
        let stored = Stored::open(bytes)?;
        let note = |name: &str| {
            stored.notes.get(name).ok_or_else(|| Error("these weights have no recipe with them; give a model that `veildraw train` wrote".into()))
        };
        if note("veildraw.version")? != VERSION {
            return refuse("this model is from a later Veildraw; upgrade Veildraw");
        }
        let schema = Schema::from_toml(note("veildraw.schema")?)
            .map_err(|error| Error(format!("its schema: {error}")))?;
        let mut model = Self::plan(&Recipe::from_toml(note("veildraw.recipe")?)?, &schema)?;
        // Each parameter takes at least two bytes, so a short file cannot ask for much memory.
        if 2 * model.network.parameters.iter().sum::<usize>() > bytes.len() {
            return refuse(
                "the model has fewer weights than its recipe needs; restore it from a good copy",
            );
        }
        model.restore(&stored)?;
        Ok((model, note("veildraw.guarantee")?.clone()))
    }

    /// The weights as safetensors, with the recipe, the schema and `guarantee` in the metadata.
    pub fn save(&self, guarantee: &str) -> Result<Vec<u8>, Error> {
        let notes = [
            ("format", "pt".into()),
            ("veildraw.version", VERSION.into()),
            ("veildraw.recipe", self.recipe.to_toml()),
            ("veildraw.schema", self.encoder.schema.to_toml()),
            ("veildraw.guarantee", guarantee.into()),
        ];
        weights::save(self.tensors(), HashMap::from(notes.map(|(name, note)| (name.into(), note))))
    }

    /// The same model for records of another schema. It needs the features, and may lack the target.
    pub fn for_schema(&self, schema: &Schema) -> Result<Self, Error> {
        Ok(Self { encoder: self.encoder.rebound(schema)?, picker: None, ..self.clone() })
    }

    /// The table that its recipe names.
    pub fn table(&self) -> Option<&str> {
        self.recipe.table()
    }

    /// The schema of the rows that it reads.
    pub fn schema(&self) -> &Schema {
        &self.encoder.schema
    }

    /// The columns that it reads, in the order of its inputs.
    pub fn features(&self) -> impl Iterator<Item = usize> {
        self.encoder.features.iter().map(|feature| feature.0)
    }

    /// The column that it predicts, if the schema has it.
    pub fn target(&self) -> Option<usize> {
        self.encoder.target.0
    }

    /// Whether it predicts a class, and not a number.
    pub fn is_classifier(&self) -> bool {
        matches!(self.encoder.target.1, Target::Classes { .. })
    }

    /// The count of parameters that are trained.
    pub fn trained_parameters(&self) -> usize {
        self.network.parameters[1]
    }

    /// Checks that no branch, address or division in a step of training depends on a record.
    pub fn check_hardened(&self) -> Result<(), Error> {
        use Operation::{Dense, Relu, Tanh};
        let Network { front, layers, .. } = &self.network;
        if front.is_some()
            || layers.iter().any(|layer| !matches!(layer.operation, Dense | Relu | Tanh))
        {
            return refuse(
                "hardened mode trains only dense, relu and tanh layers; remove the others",
            );
        } else if self.encoder.views() != Some(1) {
            return refuse("hardened mode cannot crop or flip images; remove [augment]");
        }
        Ok(())
    }

    /// How many views of each record to keep the features of, if a front end or frozen weights
    /// make that worthwhile. Random crops give too many, and so do a person's empty slots.
    pub fn views_to_keep(&self) -> Option<usize> {
        let Network { front, layers, first_trained, .. } = &self.network;
        let costly =
            front.is_some() || layers[..*first_trained].iter().any(|layer| layer.weights > 0);
        self.encoder.views().filter(|_| costly && self.picker.is_none())
    }

    /// The bytes of a record's [features](crate::Rows::Features) in so many views.
    pub fn feature_width(&self, views: usize) -> usize {
        4 * (views * self.network.len_before(self.network.first_trained) + 1)
    }

    pub(crate) fn parameters_of(&self, layer: &Layer) -> &[f32] {
        &self.parameters[usize::from(layer.trained)][layer.start..][..layer.parameters()]
    }

    pub(crate) fn tensors(&self) -> Vec<Tensor> {
        self.network
            .layers
            .iter()
            .flat_map(|layer| weights::tensors("", layer, self.parameters_of(layer)))
            .collect()
    }

    /// Takes every parameter from a file.
    pub(crate) fn restore(&mut self, stored: &Stored<'_>) -> Result<(), Error> {
        self.parameters = self.network.parameters.map(|count| vec![0.0; count]);
        for layer in self.network.layers.iter().filter(|layer| layer.weights > 0) {
            if !stored.load(
                "",
                layer,
                &mut self.parameters[usize::from(layer.trained)][layer.start..]
                    [..layer.parameters()],
            )? {
                return refuse(format!(
                    "the weights of layer {:?} are missing; restore the file from a good copy",
                    layer.name
                ));
            }
        }
        Ok(())
    }
}
