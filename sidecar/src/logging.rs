//! Values for the debug log. `tracing` evaluates an event's fields only if the event is logged.

use std::fmt::{self, Debug, Display, Write};
use std::time::Instant;

use tracing::Level;
use tracing::level_filters::LevelFilter;

/// Times a step for the debug log. With that off, it does not even read the clock.
#[derive(Clone, Copy)]
pub struct Stopwatch(Option<Instant>);

impl Stopwatch {
    pub fn start() -> Self {
        Self((Level::DEBUG <= LevelFilter::current()).then(Instant::now))
    }

    /// Milliseconds since the start, to the microsecond.
    pub fn ms(self) -> Option<f64> {
        self.0.map(|start| start.elapsed().as_micros() as f64 / 1e3)
    }
}

/// Text from an app or a store, with everything that a terminal would act on escaped. JSON's own
/// escaping is not enough: it lets 8-bit control characters through, and `jq -r` undoes the rest.
pub fn escaped(text: impl Display) -> String {
    text.to_string().escape_debug().to_string()
}

/// The names of a message's two outer variants, such as `Block.Get`, without any of its contents.
pub fn kind_of(message: &impl Debug) -> String {
    /// Takes `Debug` output up to the end of the second name, then fails so that formatting stops.
    struct Names(String);

    impl Write for Names {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            for letter in text.chars() {
                match letter {
                    '(' if !self.0.contains('.') => self.0.push('.'),
                    _ if letter.is_ascii_alphabetic() => self.0.push(letter),
                    _ => return Err(fmt::Error),
                }
            }
            Ok(())
        }
    }

    let mut names = Names(String::new());
    _ = write!(names, "{message:?}");
    names.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kind_has_none_of_the_contents() {
        assert_eq!(kind_of(&Some(Ok::<_, ()>("secret"))), "Some.Ok");
        assert_eq!(kind_of(&None::<()>), "None");
    }

    #[test]
    fn control_characters_are_escaped() {
        assert_eq!(escaped("é\n\x1b\u{9b}\u{202e}"), r"é\n\u{1b}\u{9b}\u{202e}");
    }
}
