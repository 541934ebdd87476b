//! Borrows the terminal, and gives it back as it was.

use std::io::{self, IsTerminal, Read, Write};

use rustix::termios::{
    LocalModes, OptionalActions, SpecialCodeIndex, Termios, tcgetattr, tcgetwinsize, tcsetattr,
};

use super::layout::Size;

/// The alternate screen, with no cursor and no wrapping.
const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &str = "\x1b[?7h\x1b[?25h\x1b[?1049l";
const HOME: &str = "\x1b[H";
const CLEAR_LINE: &str = "\x1b[2K";
const CTRL_C: u8 = 3;

pub fn can_draw() -> bool {
    io::stdout().is_terminal() && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
}

pub struct Screen {
    /// `None` if the input is not a terminal.
    modes: Option<Termios>,
}

impl Screen {
    pub fn take() -> io::Result<Self> {
        let screen = Self { modes: tcgetattr(io::stdin()).ok() };
        if let Some(mut modes) = screen.modes.clone() {
            // Keys raise no signals, since Ctrl-Z would hand the shell a terminal in this state.
            modes.local_modes -= LocalModes::ICANON | LocalModes::ECHO | LocalModes::ISIG;
            modes.special_codes[SpecialCodeIndex::VMIN] = 1;
            tcsetattr(io::stdin(), OptionalActions::Now, &modes)?;
        }
        write(ENTER).map(|()| screen)
    }

    /// A container's terminal has no size until its client sends one.
    pub fn size(&self) -> Size {
        let size = tcgetwinsize(io::stdout()).ok().filter(|size| size.ws_col > 0 && size.ws_row > 0);
        size.map_or(Size { width: 80, height: 24 }, |it| Size {
            width: it.ws_col.into(),
            height: it.ws_row.into(),
        })
    }

    pub fn draw(&self, lines: &[String]) -> io::Result<()> {
        let row = |index| format!("{CLEAR_LINE}{}", lines.get(index).map_or("", String::as_str));
        write(&format!("{HOME}{}", Vec::from_iter((0..self.size().height).map(row)).join("\r\n")))
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        write(LEAVE).ok();
        if let Some(modes) = &self.modes {
            tcsetattr(io::stdin(), OptionalActions::Now, modes).ok();
        }
    }
}

fn write(text: &str) -> io::Result<()> {
    let mut output = io::stdout().lock();
    output.write_all(text.as_bytes()).and_then(|()| output.flush())
}

/// Waits for q or Ctrl-C, or for the terminal to hang up.
pub async fn quit_key() {
    if !io::stdin().is_terminal() {
        return std::future::pending().await;
    }
    let wait =
        || io::stdin().lock().bytes().map_while(Result::ok).any(|key| matches!(key, b'q' | b'Q' | CTRL_C));
    tokio::task::spawn_blocking(wait).await.ok();
}
