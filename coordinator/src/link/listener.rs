//! Accepts connections up to a limit, at which the one that has been idle longest makes way.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

/// One connection's share of its listener's limit. It is idle whenever nothing holds it.
#[derive(Clone)]
pub struct Slot(Arc<Mutex<Usage>>);

struct Usage {
    holds: usize,
    idle_since: Instant,
}

/// Keeps a connection from being closed for a newer one.
#[must_use]
pub struct Hold(Slot);

impl Slot {
    /// Hold it while the caller waits for this end, or once the caller has proved who it is. Were it
    /// held while this end waits for a stranger, the stranger could keep it by saying nothing.
    pub fn hold(&self) -> Hold {
        self.0.lock().holds += 1;
        Hold(self.clone())
    }

    fn idle_since(&self) -> Option<Instant> {
        let usage = self.0.lock();
        (usage.holds == 0).then_some(usage.idle_since)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut usage = self.0.0.lock();
        *usage = Usage { holds: usage.holds - 1, idle_since: Instant::now() };
    }
}

/// Serves each connection in a task of its own, for ever. At `limit`, a new connection takes the
/// place of the one whose [`Slot`] has been idle longest. It is closed only if every slot is held.
pub async fn accept_making_way<F>(
    listener: TcpListener,
    limit: usize,
    mut serve: impl FnMut(TcpStream, Slot) -> F,
) where
    F: Future<Output = ()> + Send + 'static,
{
    let mut open: Vec<(Slot, JoinHandle<()>)> = Vec::new();
    loop {
        let tcp = match listener.accept().await {
            Ok((tcp, _)) => tcp,
            Err(error) => {
                // Out of file descriptors, as a rule. Trying again at once would spin.
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        if open.len() >= limit.min(open.capacity()) {
            open.retain(|(_, task)| !task.is_finished());
        }
        if open.len() >= limit {
            let idle = open.iter().enumerate().filter_map(|(at, (slot, _))| Some((slot.idle_since()?, at)));
            let Some((_, longest)) = idle.min() else { continue };
            let (_, task) = open.swap_remove(longest);
            task.abort();
            // The wait keeps the sockets within the limit, and gives the last arrival its turn to read.
            _ = task.await;
            tracing::debug!(limit, "closed an idle connection to make way for a new one");
        }
        let slot = Slot(Arc::new(Mutex::new(Usage { holds: 0, idle_since: Instant::now() })));
        open.push((slot.clone(), tokio::spawn(Box::pin(serve(tcp, slot)))));
    }
}

/// Serves each connection in a task of its own, for ever. Past `limit` at once, it closes new ones,
/// so a port that strangers can reach needs [`accept_making_way`].
pub async fn accept_each<F>(listener: TcpListener, limit: usize, mut serve: impl FnMut(TcpStream) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    accept_making_way(listener, limit, move |tcp, slot| {
        let (hold, serving) = (slot.hold(), serve(tcp));
        async move {
            serving.await;
            drop(hold);
        }
    })
    .await;
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    const HOLD: u8 = 1;
    const RELEASE: u8 = 0;

    /// Echoes each byte, once it has held or released the slot as the byte says.
    async fn server(limit: usize) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(accept_making_way(listener, limit, |mut tcp, slot| async move {
            let mut _hold = None;
            while let Ok(byte) = tcp.read_u8().await {
                _hold = Some(slot.hold()).filter(|_| byte == HOLD);
                tcp.write_u8(byte).await.unwrap();
            }
        }));
        address
    }

    async fn is_served(tcp: &mut TcpStream, byte: u8) -> bool {
        tcp.write_u8(byte).await.is_ok() && tcp.read_u8().await.is_ok()
    }

    #[tokio::test]
    async fn the_longest_idle_makes_way_and_a_held_one_never_does() {
        let address = server(3).await;
        let connect = async |byte| {
            let mut tcp = TcpStream::connect(address).await.unwrap();
            is_served(&mut tcp, byte).await.then_some(tcp)
        };
        let mut held = connect(HOLD).await.unwrap();
        let mut used_again = connect(RELEASE).await.unwrap();
        let mut idle = connect(RELEASE).await.unwrap();
        assert!(is_served(&mut used_again, RELEASE).await);

        let _new = connect(HOLD).await.unwrap();
        assert!(!is_served(&mut idle, HOLD).await);
        assert!(is_served(&mut used_again, HOLD).await);
        assert!(connect(HOLD).await.is_none(), "every slot is held");
        assert!(is_served(&mut held, RELEASE).await);
        assert!(connect(HOLD).await.is_some());
    }
}
