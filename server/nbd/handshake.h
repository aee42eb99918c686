#pragma once

#include "server/nbd/negotiator.h"
#include "server/net/transport.h"

namespace diskport::nbd {

// A client that is negotiating.
class HandshakePeer : public ExportResolver {
 public:
  // Returns the plain transport until start_tls() has been called, and then the encrypted one.
  virtual Transport& transport() = 0;
  virtual Task<> start_tls() = 0;
};

// Runs the handshake: sends the greeting, then passes each option to a Negotiator and sends its
// answer. Returns nothing if the client aborts, or disconnects between two messages. It never reads
// ahead, so bytes sent in plain text cannot be mistaken for part of a TLS session.
Task<std::optional<Session>> handshake(HandshakePeer& client, Negotiator::Policy policy);

}  // namespace diskport::nbd
