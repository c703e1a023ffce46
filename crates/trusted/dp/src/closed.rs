//! Twins of the public enums that decide privacy, for matching without a wildcard.
//!
//! The public enums are `#[non_exhaustive]`, so that a new variant breaks no user's program. Outside
//! this crate that would force a `_` arm, and a new variant would take it silently. Match on
//! `value.closed()` instead: a new variant then fails to compile until each place has decided.

/// Declares the twin of an enum, and gives the enum its `closed` method.
#[macro_export]
macro_rules! closed_twin {
    ($twin:ident of $public:path { $($variant:ident),* }) => {
        #[doc = concat!("The twin of [`", stringify!($public), "`].")]
        #[derive(Clone, Copy, Debug)]
        #[allow(missing_docs)]
        pub enum $twin {
            $($variant),*
        }

        impl $public {
            /// Its twin, which can be matched exhaustively.
            #[doc(hidden)]
            #[inline]
            pub fn closed(self) -> $twin {
                match self {
                    $(Self::$variant => $twin::$variant),*
                }
            }
        }
    };
}

closed_twin!(Method of crate::Method { Poisson, Swo, Shuffle });
closed_twin!(Neighbours of crate::Neighbours { Replace, ZeroOut });
closed_twin!(Noise of crate::Noise { Laplace, Gaussian });
closed_twin!(Filter of crate::Filter { Basic, Renyi });
closed_twin!(Accountant of crate::accounting::Accountant { Pld, Rdp, Classic });
closed_twin!(Unit of crate::Unit { Row, Person });
