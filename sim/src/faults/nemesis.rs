//! The faults. Each one undoes itself, so that the ring is whole again when all have ended.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;

use super::plan::{self, TERM};
use super::run::Run;
use crate::world::{Condition, Life, OUTSIDE, Pid, Pod, PodSpec, Weather};

const MAX_PODS: usize = 8;
/// About as many different steps as a ring takes within a few lease terms.
const STEPS: usize = 40;
/// A kind of request is rare while a run has sent no more than this many.
const RARE: u64 = 4;
pub const GRACE: Duration = Duration::from_secs(10);

impl Run {
    /// Several faults at once, in bad weather.
    pub async fn storm(self: &Arc<Self>) {
        let dice = &self.world.dice;
        let odds = |choices: &[f64]| if dice.chance(0.5) { 0.0 } else { dice.pick(choices) };
        self.world.set_weather(Weather {
            lost_messages: odds(&[0.01, 0.05, 0.2]),
            late_messages: odds(&[0.01, 0.05, 0.2]),
            origin_errors: odds(&[0.02, 0.1, 0.4]),
            late_commits: odds(&[0.05, 0.3]),
            store_errors: odds(&[0.1, 0.5]),
            slow_readers: odds(&[0.2]),
        });
        let spread = dice.pick(&[TERM / 50, TERM, TERM * 3]);
        let faults = (0..dice.within(1..=5)).map(async |_| {
            self.world.sleep(dice.up_to(spread)).await;
            self.any_fault().await;
        });
        futures::join!(join_all(faults), self.hurt_disks(), self.world.sleep(TERM * 2));
        self.world.set_weather(Weather::default());
    }

    async fn hurt_disks(&self) {
        let dice = &self.world.dice;
        let disks = self.world.pods().into_iter().filter_map(|pod| pod.disk.clone());
        join_all(disks.map(async |disk| {
            self.world.sleep(dice.up_to(TERM)).await;
            let full = Condition::Holds(disk.used() / 2);
            *disk.condition.lock() = dice.pick(&[
                Condition::Sound,
                full,
                Condition::ReadOnly,
                Condition::Stalled,
                Condition::Failing,
            ]);
            (0..dice.pick(&[0, 1, 30])).for_each(|_| disk.damage(dice));
            self.outage().await;
            *disk.condition.lock() = Condition::Sound;
        }))
        .await;
    }

    /// The loss of one member or node and nothing else, which level C must survive.
    pub async fn single_loss(self: &Arc<Self>) {
        let dice = &self.world.dice;
        let (origin_errors, late_commits) = (dice.pick(&[0.0, 0.1]), dice.pick(&[0.0, 0.3]));
        self.world.set_weather(Weather { origin_errors, late_commits, ..Weather::default() });
        self.world.sleep(dice.up_to(TERM)).await;
        // A change of view adds its own steps to those that a crash can fall on.
        let upheaval = async {
            match dice.below(6) {
                0 => self.join(),
                1 => self.leave().await,
                2 => self.change_spec(),
                _ => {}
            }
        };
        futures::join!(self.strike_at_a_step(), upheaval);
        self.world.set_weather(Weather::default());
    }

    async fn any_fault(self: &Arc<Self>) {
        let dice = &self.world.dice;
        match dice.below(20) {
            0..=2 => self.strike_at_a_step().await,
            3 => self.strike(self.any_process()).await,
            4 => {
                // The second falls on the steps of recovering from the first.
                futures::join!(self.strike(self.any_process()), self.strike_at_a_step());
            }
            5..=8 => self.partition().await,
            9 | 10 => self.join(),
            11 | 12 => self.leave().await,
            13 => self.fail_over().await,
            14..=17 => {
                futures::join!(self.partition(), self.change_views());
            }
            _ => self.change_spec(),
        }
    }

    /// New views in quick succession, for some members to miss. Their leases outlive the change.
    async fn change_views(self: &Arc<Self>) {
        let dice = &self.world.dice;
        for _ in 0..dice.within(1..=3) {
            self.world.sleep(dice.up_to(dice.pick(&[TERM / 50, TERM / 2]))).await;
            if dice.chance(0.7) { self.join() } else { self.change_spec() }
        }
        if dice.chance(0.3) {
            self.world.sleep(dice.up_to(TERM / 20)).await;
            self.fail_over().await;
        }
    }

    fn processes(&self) -> Vec<Pid> {
        let pods = self.world.pods();
        pods.iter().map(|pod| pod.pid()).chain(self.world.leader().map(|leader| leader.pid())).collect()
    }

    fn any_process(&self) -> Option<Pid> {
        Some(self.processes()).filter(|all| !all.is_empty()).map(|all| self.world.dice.pick(&all))
    }

    /// From a blink to long enough for the ring to give up on a member.
    async fn outage(&self) {
        let dice = &self.world.dice;
        self.world.sleep(dice.up_to(dice.pick(&[TERM / 4, TERM * 2, TERM * 5]))).await;
    }

    async fn strike_at_a_step(self: &Arc<Self>) {
        let (steps, at_most_sent) = self.world.dice.pick(&[(STEPS, u64::MAX), (STEPS / 4, RARE)]);
        let mut caught = self.world.set_trap(self.world.dice.below(steps), at_most_sent);
        let sprung = tokio::select! {
            biased;
            sprung = &mut caught => sprung.ok(),
            () = self.world.sleep(TERM * 2) => None,
        };
        drop(caught);
        let Some((step, pid)) = sprung else { return self.strike(self.any_process()).await };
        tracing::debug!("process {pid} is caught at {step}");
        if self.world.dice.chance(0.25) {
            return self.pause(pid).await;
        }
        self.crashed_at.lock().insert(step);
        self.crash(pid).await;
    }

    async fn strike(self: &Arc<Self>, pid: Option<Pid>) {
        match pid {
            Some(pid) if self.world.dice.chance(0.5) => self.pause(pid).await,
            Some(pid) => self.crash(pid).await,
            None => {}
        }
    }

    async fn pause(&self, pid: Pid) {
        self.world.set_life(pid, Life::Paused);
        self.outage().await;
        self.world.set_life(pid, Life::Running);
    }

    async fn crash(self: &Arc<Self>, pid: Pid) {
        let (world, dice) = (&self.world, &self.world.dice);
        let pods = world.pods();
        let Some(victim) = pods.iter().find(|pod| pod.pid() == pid) else {
            world.set_life(pid, Life::Dead);
            if world.leader().is_some_and(|leader| leader.pid() == pid) {
                self.fail_over().await;
            }
            return;
        };
        self.losses.lock().note(victim.spec.node, world.now());
        if dice.chance(0.4) {
            let victims: Vec<_> = pods.iter().filter(|pod| pod.spec.node == victim.spec.node).collect();
            victims.iter().for_each(|pod| world.power_off(pod.pid()));
            self.outage().await;
            victims.iter().for_each(|pod| world.report_dead(pod.id));
            self.spare_disks.lock().extend(victim.disk.clone());
            return self.join();
        }
        world.set_life(pid, Life::Dead);
        self.outage().await;
        if dice.chance(0.6) && !self.is_leaving(victim) {
            self.start_apps(&world.restart(victim));
            self.outage().await;
        }
        world.report_dead(victim.id);
    }

    async fn fail_over(&self) {
        self.world.depose();
        self.outage().await;
        self.world.elect();
    }

    async fn partition(&self) {
        let (dice, all) = (&self.world.dice, self.processes());
        let Some(one) = self.any_process() else { return };
        let leader = self.world.leader().map_or(OUTSIDE, |leader| leader.pid());
        let (these, those): (Vec<Pid>, Vec<Pid>) = match dice.below(11) {
            0 | 1 => (vec![one], all),
            2 => (vec![one], vec![dice.pick(&all)]),
            3 => (vec![one], vec![leader]),
            4 => (vec![one], all.into_iter().filter(|&pid| pid != leader).collect()),
            5 => (vec![leader], all),
            6 => (vec![one], vec![OUTSIDE]),
            7 => (all, vec![OUTSIDE]),
            _ => all.iter().partition(|_| dice.chance(0.5)),
        };
        let (outward, inward) = dice.pick(&[(true, true), (true, true), (true, false), (false, true)]);
        let pairs = these.iter().flat_map(|&this| those.iter().map(move |&that| (this, that)));
        let both_ways = |(this, that)| [outward.then_some((this, that)), inward.then_some((that, this))];
        let cuts: Vec<_> = pairs.flat_map(both_ways).flatten().filter(|(from, to)| from != to).collect();
        cuts.iter().for_each(|&(from, to)| self.world.cut(from, to));
        self.outage().await;
        self.outage().await;
        cuts.iter().for_each(|&(from, to)| self.world.mend(from, to));
    }

    fn join(self: &Arc<Self>) {
        let dice = &self.world.dice;
        if self.world.pods().len() < MAX_PODS {
            let node = dice.below(self.plan.nodes);
            let spec = PodSpec { node, role: plan::choose_role(dice), memory: plan::choose_memory(dice) };
            // As in a rollback. The ring then does without its features until that member has gone.
            let is_old = dice.chance(0.15);
            self.start_apps(&if is_old {
                self.world.start_first_release_pod(spec)
            } else {
                self.start_pod(spec)
            });
        }
    }

    async fn leave(&self) {
        let staying: Vec<_> = self.world.pods().into_iter().filter(|pod| !self.is_leaving(pod)).collect();
        if !staying.is_empty() {
            self.terminate(&self.world.dice.pick(&staying)).await;
        }
    }

    /// As in Kubernetes, the sidecar is told to leave once the app is done.
    pub async fn terminate(&self, pod: &Arc<Pod>) -> bool {
        self.leaving.lock().insert(pod.id);
        self.world.until(TERM * 2, || !self.in_flight.lock().contains(&pod.id)).await;
        let in_time = self.world.terminate(pod, GRACE).await;
        if !in_time {
            self.losses.lock().note(pod.spec.node, self.world.now().saturating_sub(GRACE));
        }
        in_time
    }

    fn change_spec(&self) {
        let spec = plan::vary(&self.world.spec(), self.family.write_back, &self.world.dice);
        self.levels.lock().push(spec.fault_tolerance);
        self.world.set_spec(spec);
    }
}
