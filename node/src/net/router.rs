//! Turns calls into frames, and frames into calls on their handlers. A call from this peer itself
//! needs no frame.

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;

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
/// A call that is being handled, with the payload of its reply.
type Handling<C> = BoxFuture<'static, Result<(<C as Call>::Reply, Bytes), Fault>>;
type TypedHandler<C> = Box<dyn Fn(PeerId, &C, Bytes) -> Handling<C> + Send + Sync>;

/// The two ways to one handler.
struct Route {
    lane: Lane,
    framed: Handler,
    /// A [`TypedHandler`] of the call's type.
    typed: Box<dyn Any + Send + Sync>,
}

/// The handlers of incoming calls. Each is given the caller's id, which the transport has proved.
#[derive(Default)]
pub struct Router(RwLock<HashMap<u16, Route>>);

impl Router {
    pub fn on<S, C, F>(&self, service: &S, handle: fn(S, PeerId, C) -> F)
    where
        S: Clone + Send + Sync + 'static,
        C: Call + Clone,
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
        C: Call + Clone,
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
            Some(route) => (route.framed)(caller, frame),
            None => std::future::ready(reply::<()>(Err(Fault::Unsupported))).boxed(),
        };
        handling.map(move |reply| Frame { id, method, ..reply }).boxed()
    }

    /// Handles a call as it is. `None` unless its handler takes exactly this type: a richer or a
    /// plainer form of a call has the same number, and only a frame can turn one into the other.
    pub fn dispatch_typed<C: Call>(
        &self,
        caller: PeerId,
        call: &C,
        payload: &Bytes,
    ) -> Option<Handling<C>> {
        let routes = self.0.read();
        let handler = routes.get(&C::METHOD)?.typed.downcast_ref::<TypedHandler<C>>()?;
        Some(handler(caller, call, payload.clone()))
    }

    pub fn lane(&self, method: u16) -> Option<Lane> {
        self.0.read().get(&method).map(|route| route.lane)
    }

    /// Drops the handlers, which would otherwise keep the router's owner alive for ever.
    pub fn clear(&self) {
        let handlers = std::mem::take(&mut *self.0.write());
        drop(handlers);
    }

    fn add<C: Call + Clone>(
        &self,
        handle: impl Fn(PeerId, C, Bytes) -> Handling<C> + Send + Sync + 'static,
    ) {
        let handle = Arc::new(handle);
        let shared = handle.clone();
        let typed: TypedHandler<C> =
            Box::new(move |caller, call, payload| shared(caller, call.clone(), payload));
        let framed: Handler = Box::new(move |caller, frame| match decode(&frame.message) {
            Ok(call) => handle(caller, call, frame.payload).map(reply).boxed(),
            Err(error) => std::future::ready(malformed(&error)).boxed(),
        });
        self.0.write().insert(C::METHOD, Route { lane: C::LANE, framed, typed: Box::new(typed) });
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

#[cfg(test)]
mod tests {
    use strew_protocol::Extended;
    use strew_protocol::calls::leader::Survey;

    use super::*;

    const ME: PeerId = PeerId(1);

    /// Its one handler fails with an error whose source would not survive a frame.
    fn router() -> Router {
        let router = Router::default();
        router.on(&(), |(), _, _: Survey| async {
            Err(Error::from(std::io::Error::other("cause")).into())
        });
        router
    }

    #[tokio::test]
    async fn a_typed_call_is_never_encoded() {
        let handling = router().dispatch_typed(ME, &Survey {}, &Bytes::new()).unwrap();
        let Err(Fault::Failed(error)) = handling.await else { panic!("it did not fail") };
        assert!(std::error::Error::source(&error).is_some());
    }

    #[test]
    fn another_form_of_the_call_is_left_to_frames() {
        let richer = Extended::<Survey>::from(Survey {});
        assert!(router().dispatch_typed(ME, &richer, &Bytes::new()).is_none());
    }

    #[test]
    fn a_cleared_router_keeps_no_typed_handler() {
        let router = router();
        router.clear();
        assert!(router.dispatch_typed(ME, &Survey {}, &Bytes::new()).is_none());
    }
}
