#pragma once

#include "server/net/peer.h"
#include "server/net/transport.h"
#include "server/tls/tls_context.h"

namespace diskport {

// TLS over another transport.
class TlsSession final : public Transport {
 public:
  TlsSession(Transport& plain, std::shared_ptr<const TlsContext> context);

  // Fails unless the client has the credentials that are asked for. Adds them to `peer`.
  Task<> accept(Peer& peer);
  // Whether those credentials would also pass with another context, as after a reload.
  bool would_pass(const TlsContext& context) const;
  // Tells the client that the stream ends in good order.
  Task<> close();

  Task<size_t> receive_some(Bytes into) override;
  Task<> send(std::span<iovec> parts, More more) override;
  void abort() override { plain_.abort(); }
  bool is_aborted() const override { return plain_.is_aborted(); }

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
  CHandle<BIO, BIO_free> network_;  // the far end of the buffers that `ssl_` reads and writes
  CHandle<SSL, SSL_free> ssl_;
  std::optional<std::string> psk_user_;
};

}  // namespace diskport
