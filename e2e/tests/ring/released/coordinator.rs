//! Messages to and from the coordinator. Their envelope is private, so they go through the real
//! client and the real server.

use std::sync::Arc;

use coopcache_coordinator::Refusal;
use coopcache_coordinator::authority::{Authority, COORDINATOR_NAME, MEMBER_LIFETIME};
use coopcache_coordinator::client::{Client, ClientError, Invitation, Token};
use coopcache_coordinator::link::{self, Intake, Message, tls};
use coopcache_e2e::Ring;
use coopcache_mesh::membership::{CoordinatorAnswer, CoordinatorAsk};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::variants::assert_all_occur;
use super::{MEMBER, assert_kept, decode, json_lines};

const ASKS: &str = "coordinator-asks.jsonl";
const ANSWERS: &str = "coordinator-answers.jsonl";

/// What the messages of `file` hold in one variant of their envelope.
fn contents(file: &str, variant: &str) -> Vec<Value> {
    json_lines(file).iter().filter_map(|message| message.get(variant).cloned()).collect()
}

#[test]
fn every_ask_and_answer_has_a_fixture() {
    assert_all_occur::<CoordinatorAsk>(&contents(ASKS, "Ring"));
    assert_all_occur::<CoordinatorAnswer>(&contents(ANSWERS, "Ring"));
    assert_all_occur::<Refusal>(&contents(ANSWERS, "Refused"));
}

/// Plays an old coordinator that gives `answer`, and returns what a member sent and made of it.
async fn exchange(ask: &Value, answer: &Value) -> (Vec<Value>, Result<CoordinatorAnswer, ClientError>) {
    let (authority, heard) = (Authority::generate().unwrap(), Arc::new(Mutex::new(Vec::new())));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let invitation = Invitation {
        coordinator: listener.local_addr().unwrap().to_string(),
        cache: "test".into(),
        bundle: authority.bundle(),
        token: Token::Fixed("a token".into()),
    };
    let identity = authority.issue_server(&[COORDINATOR_NAME.into()], MEMBER_LIFETIME).unwrap();
    let (answer, log) = (answer.clone(), heard.clone());
    let respond = move |request: Message| {
        let (request, mut reply) = (serde_json::from_slice::<Value>(&request.body).unwrap(), answer.clone());
        if let Some(key) = request["Enrol"]["public_key"].as_str() {
            // The certificate has to be for the key that the member has just made.
            reply = json_lines(ANSWERS).remove(0);
            *reply.pointer_mut("/Enrolled/chain").unwrap() =
                authority.sign_member(key, "test", MEMBER).unwrap().into();
            *reply.pointer_mut("/Enrolled/bundle").unwrap() = authority.bundle().into();
        }
        log.lock().push(request);
        std::future::ready(Message::new(reply.to_string()))
    };
    let _server = AbortOnDropHandle::new(tokio::spawn(async move {
        let acceptor = tls::acceptor(&identity, None).unwrap();
        let stream = tls::accept(&acceptor, listener.accept().await.unwrap().0).await.unwrap();
        link::answer(stream, &Intake::new(1 << 20), respond).await
    }));
    let outcome = Client::new(invitation, MEMBER).unwrap().call(decode(&ask["Ring"])).await;
    (heard.lock().clone(), outcome)
}

#[tokio::test]
async fn a_member_says_what_an_old_coordinator_reads_and_reads_all_its_answers() {
    let (mut asks, answers) = (json_lines(ASKS), json_lines(ANSWERS));
    let mut enrolment = asks.remove(0);
    assert!(answers.len() > asks.len(), "every ask is to be sent");
    for (ask, answer) in asks.iter().cycle().zip(&answers[1..]) {
        let (heard, outcome) = exchange(ask, answer).await;
        enrolment["Enrol"]["public_key"] = heard[0]["Enrol"]["public_key"].as_str().unwrap().into();
        assert_kept(&json!([enrolment, ask]), &heard);
        match outcome {
            Ok(understood) => assert_kept(answer, &json!({"Ring": understood})),
            Err(ClientError::Refused(refusal)) => assert_kept(answer, &json!({"Refused": refusal})),
            Err(error) => panic!("{error}: {answer}"),
        }
    }
}

#[tokio::test]
async fn a_coordinator_reads_all_that_an_old_member_says() {
    let ring = Ring::builder().members(0).start().await;
    let (join, mut asks) = (ring.join_file(), json_lines(ASKS));
    let connector = tls::connector(&join.ca, None).unwrap();
    let dial = async || tls::dial(&connector, &join.coordinator, COORDINATOR_NAME).await.unwrap();
    let call = async |link: &link::Caller, ask: &Value| {
        serde_json::from_slice::<Value>(&link.call(Message::new(ask.to_string())).await.unwrap().body)
            .unwrap()
    };
    let mut enrolment = asks.remove(0);
    assert!(call(&dial().await, &enrolment).await["Refused"]["Denied"].is_string());

    enrolment["Enrol"]["claim"]["token"] = join.token.as_str().into();
    let link = dial().await;
    let enrolled = call(&link, &enrolment).await;
    assert!(
        enrolled["Enrolled"]["chain"].is_string() && enrolled["Enrolled"]["bundle"] == join.ca,
        "{enrolled}"
    );
    for ask in &asks {
        let answer = call(&link, ask).await;
        assert!(answer.get("Ring").is_some(), "{answer} is the answer to {ask}");
    }
}
