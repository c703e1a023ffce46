use crate::Model;

/// What a model is run on.
#[derive(Clone, Copy)]
pub enum Rows<'a> {
    /// Records of its schema.
    Records(&'a [u8]),
    /// What [`Engine::features`](crate::Engine::features) made of records: the first trained layer's input in so many views,
    /// and the target. A step takes one of the views at random.
    Features(&'a [u8], usize),
    /// The parts of persons' records that it [selects](Model::selection).
    Persons(&'a [u8]),
}

impl<'a> Rows<'a> {
    pub(crate) fn bytes(self) -> &'a [u8] {
        let (Self::Records(bytes) | Self::Features(bytes, _) | Self::Persons(bytes)) = self;
        bytes
    }

    pub(crate) fn width(self, model: &Model) -> usize {
        match self {
            Self::Records(_) => model.schema().width(),
            Self::Features(_, views) => model.feature_width(views),
            Self::Persons(_) => {
                model.picker.as_ref().map_or(1, |picker| picker.reader.record_width())
            }
        }
    }

    pub(crate) fn batches(self, model: &Model, rows: usize) -> Vec<Self> {
        let batch = |bytes| match self {
            Self::Records(_) => Self::Records(bytes),
            Self::Features(_, views) => Self::Features(bytes, views),
            Self::Persons(_) => Self::Persons(bytes),
        };
        self.bytes().chunks(rows * self.width(model)).map(batch).collect()
    }
}
