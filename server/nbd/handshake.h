#pragma once

#include "server/nbd/negotiator.h"
#include "server/net/transport.h"

namespace diskport::nbd {

// A client that is negotiating.
class HandshakePeer : public ExportResolver {
 public:
  // The plain one at first, and after start_tls() the encrypted one.
  virtual Transport& transport() = 0;
  virtual Task<> start_tls() = 0;
};

// Carries a Negotiator's messages. Returns nothing if the client leaves in good order.
// It never reads ahead, so nothing sent in plain text can be taken for part of a TLS session.
Task<std::optional<Session>> handshake(HandshakePeer& client, Negotiator::Policy policy);

}  // namespace diskport::nbd
