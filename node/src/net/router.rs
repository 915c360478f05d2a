//! Turns calls into frames, and frames into calls on their handlers.

use std::collections::HashMap;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::RwLock;
use serde::Serialize;
use strew_protocol::calls::{Call, Fault, Lane};
use strew_protocol::encoding::{DecodeError, decode, encode};
use strew_protocol::frame::Frame;
use strew_protocol::{Error, PeerId};

type Handler = Box<dyn Fn(PeerId, Frame) -> BoxFuture<'static, Frame> + Send + Sync>;

/// The handlers of incoming calls. Each is given the caller's id, which the transport has proved.
#[derive(Default)]
pub struct Router(RwLock<HashMap<u16, (Lane, Handler)>>);

impl Router {
    pub fn on<S, C, F>(&self, service: &S, handle: fn(S, PeerId, C) -> F)
    where
        S: Clone + Send + Sync + 'static,
        C: Call,
        F: Future<Output = Result<C::Reply, Fault>> + Send + 'static,
    {
        let service = service.clone();
        self.add(move |caller, call, _| {
            handle(service.clone(), caller, call).map(|reply| Ok((reply?, Bytes::new()))).boxed()
        });
    }

    /// As [`Self::on`], for calls or replies with a payload.
    pub fn on_payload<S, C, F>(&self, service: &S, handle: fn(S, PeerId, C, Bytes) -> F)
    where
        S: Clone + Send + Sync + 'static,
        C: Call,
        F: Future<Output = Result<(C::Reply, Bytes), Fault>> + Send + 'static,
    {
        let service = service.clone();
        self.add(move |caller, call, payload| {
            handle(service.clone(), caller, call, payload).boxed()
        });
    }

    /// Handles a call. Whatever the frame holds, the result is a reply.
    pub fn dispatch(&self, caller: PeerId, frame: Frame) -> BoxFuture<'static, Frame> {
        let (id, method) = (frame.id, frame.method);
        let handling = match self.0.read().get(&method) {
            Some((_, handler)) => handler(caller, frame),
            None => std::future::ready(reply::<()>(Err(Fault::Unsupported))).boxed(),
        };
        handling.map(move |reply| Frame { id, method, ..reply }).boxed()
    }

    pub fn lane(&self, method: u16) -> Option<Lane> {
        self.0.read().get(&method).map(|&(lane, _)| lane)
    }

    /// Drops the handlers, which would otherwise keep the router's owner alive for ever.
    pub fn clear(&self) {
        let handlers = std::mem::take(&mut *self.0.write());
        drop(handlers);
    }

    fn add<C: Call>(
        &self,
        handle: impl Fn(PeerId, C, Bytes) -> BoxFuture<'static, Result<(C::Reply, Bytes), Fault>>
        + Send
        + Sync
        + 'static,
    ) {
        let handler: Handler = Box::new(move |caller, frame| match decode(&frame.message) {
            Ok(call) => handle(caller, call, frame.payload).map(reply).boxed(),
            Err(error) => std::future::ready(malformed(&error)).boxed(),
        });
        self.0.write().insert(C::METHOD, (C::LANE, handler));
    }
}

pub fn request<C: Call>(call: &C, payload: Bytes) -> Frame {
    Frame { id: 0, method: C::METHOD, message: encode(call), payload }
}

pub fn reply<R: Serialize>(result: Result<(R, Bytes), Fault>) -> Frame {
    let (result, payload) = match result {
        Ok((reply, payload)) => (Ok(reply), payload),
        Err(fault) => (Err(fault), Bytes::new()),
    };
    let frame = Frame { message: encode(&result), payload, ..Frame::default() };
    match frame.head() {
        Ok(_) => frame,
        Err(oversized) => reply::<()>(Err(Error::refused(oversized).into())),
    }
}

pub fn decode_reply<C: Call>(frame: &Frame) -> Result<Result<C::Reply, Fault>, DecodeError> {
    decode(&frame.message)
}

fn malformed(error: &DecodeError) -> Frame {
    let error = Error::invalid(error).context("the call could not be read");
    reply::<()>(Err(error
        .note("check that both ends run the same or neighbouring releases")
        .into()))
}
