#pragma once

#include "server/net/peer.h"
#include "server/net/transport.h"
#include "server/tls/tls_context.h"

namespace diskport {

// TLS over another transport.
class TlsSession final : public Transport {
 public:
  TlsSession(Transport& plain, std::shared_ptr<const TlsContext> context);

  // Performs the handshake, and records the client's identity in `peer`. Fails unless the client
  // has the credentials that the context requires.
  Task<> accept(Peer& peer);
  // Returns whether the client's credentials are acceptable to `context`, which may be the one that
  // a reload has made.
  bool would_pass(const TlsContext& context) const;
  // Sends close_notify, which tells the client that the stream ends cleanly.
  Task<> close();

  Task<size_t> receive_some(Bytes into) override;
  Task<> send(std::span<iovec> fragments, More more) override;
  void abort() override { plain_.abort(); }
  bool is_aborted() const override { return plain_.is_aborted(); }
  bool has_hung_up() const override { return plain_.has_hung_up(); }
  uint64_t bytes_taken() const override;
  uint64_t bytes_arrived() const override { return plain_.bytes_arrived(); }

 private:
  static unsigned find_key(SSL* ssl, const char* user, unsigned char* key, unsigned max_size);
  bool used_key() const;
  std::string explain_failed_handshake() const;
  [[noreturn]] void fail_handshake(std::string_view reason) const;
  Task<bool> receive_ciphertext();
  Task<> send_ciphertext();
  Task<> encrypt(ConstBytes data);

  Transport& plain_;
  const std::shared_ptr<const TlsContext> context_;
  CHandle<BIO, BIO_free> network_;  // our end of the BIO pair that holds ssl_'s ciphertext
  CHandle<SSL, SSL_free> ssl_;
  std::optional<std::string> psk_user_;
};

}  // namespace diskport
