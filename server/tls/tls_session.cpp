#include "server/tls/tls_session.h"

#include <openssl/err.h>
#include <openssl/x509v3.h>

#include "io/base/assert.h"
#include "io/base/buffer.h"
#include "io/base/error.h"
#include "server/tls/openssl_error.h"

namespace diskport {
namespace {

constexpr size_t kRecordSize = 16 * kKiB;
constexpr size_t kRecordOverhead = 256;
// The buffers hold several records, to save system calls.
constexpr size_t kOutgoingBufferSize = 4 * (kRecordSize + kRecordOverhead);
constexpr size_t kIncomingBufferSize = 2 * (kRecordSize + kRecordOverhead);

void add_name(const ASN1_STRING* stored, std::vector<std::string>& names) {
  unsigned char* text = nullptr;
  const int size = ASN1_STRING_to_UTF8(&text, stored);
  if (size > 0) names.emplace_back(as_text({text, static_cast<size_t>(size)}));
  OPENSSL_free(text);
}

// Returns the certificate's common names and DNS names.
std::vector<std::string> names_in(const X509* certificate) {
  std::vector<std::string> names;
  const X509_NAME* subject = X509_get_subject_name(certificate);
  for (int at = -1; (at = X509_NAME_get_index_by_NID(subject, NID_commonName, at)) >= 0;) {
    add_name(X509_NAME_ENTRY_get_data(X509_NAME_get_entry(subject, at)), names);
  }
  const CHandle<GENERAL_NAMES, GENERAL_NAMES_free> others(static_cast<GENERAL_NAMES*>(
      X509_get_ext_d2i(certificate, NID_subject_alt_name, nullptr, nullptr)));
  for (int at = 0; at < sk_GENERAL_NAME_num(others.get()); ++at) {
    const GENERAL_NAME* other = sk_GENERAL_NAME_value(others.get(), at);
    if (other->type == GEN_DNS) add_name(other->d.dNSName, names);
  }
  return names;
}

}  // namespace

TlsSession::TlsSession(Transport& plain, std::shared_ptr<const TlsContext> context)
    : plain_(plain), context_(std::move(context)), ssl_(allocated(SSL_new(context_->get()))) {
  BIO* ssl_end = nullptr;
  BIO* network_end = nullptr;
  if (BIO_new_bio_pair(&ssl_end, kOutgoingBufferSize, &network_end, kIncomingBufferSize) != 1)
    throw std::bad_alloc();
  network_.reset(network_end);
  SSL_set_bio(ssl_.get(), ssl_end, ssl_end);
  SSL_set_app_data(ssl_.get(), this);
  if (context_->has_keys()) SSL_set_psk_server_callback(ssl_.get(), find_key);
}

unsigned TlsSession::find_key(SSL* ssl, const char* user, unsigned char* key, unsigned max_size) {
  auto& session = *static_cast<TlsSession*>(SSL_get_app_data(ssl));
  const Secret* known = user != nullptr ? session.context_->key_of(user) : nullptr;
  if (known == nullptr || known->size() > max_size) return 0;
  session.psk_user_ = user;
  copy_bytes(known->bytes(), {key, max_size});
  return static_cast<unsigned>(known->size());
}

// Returns whether the handshake used a pre-shared key, since a client may name a user and then not
// use that user's key. TLS 1.3 reports the use of a key as a resumed session.
bool TlsSession::used_key() const {
  if (SSL_version(ssl_.get()) >= TLS1_3_VERSION) return SSL_session_reused(ssl_.get()) == 1;
  return SSL_get_psk_identity(ssl_.get()) != nullptr;
}

std::string TlsSession::explain_failed_handshake() const {
  const auto result = SSL_get_verify_result(ssl_.get());
  if (result == X509_V_ERR_CRL_HAS_EXPIRED)
    return "ca-crl.pem has expired, which shuts every client out; renew it and reload";
  if (result == X509_V_ERR_CRL_SIGNATURE_FAILURE)
    return "ca-crl.pem is not signed by its authority, which shuts every client out; replace it "
           "and reload";
  if (result != X509_V_OK) return X509_verify_cert_error_string(result);
  std::string reason = take_openssl_error();
  if (psk_user_) return fmt::format("{}; has it the right key for \"{}\"?", reason, *psk_user_);
  if (context_->has_keys()) return reason + "; it has named no user of the key file";
  return reason;
}

// A client that rejects the server's certificate rarely says why, so any known problem with that
// certificate is added to the message.
void TlsSession::fail_handshake(std::string_view reason) const {
  const std::string problem = context_->own_certificates().validity_problem();
  fail(EACCES, "{}{}{}", reason, problem.empty() ? "" : "; ", problem);
}

Task<> TlsSession::accept(Peer& peer) {
  for (int state = SSL_ERROR_WANT_READ; state != SSL_ERROR_NONE;) {
    ERR_clear_error();
    state = SSL_get_error(ssl_.get(), SSL_accept(ssl_.get()));
    if (state != SSL_ERROR_NONE && state != SSL_ERROR_WANT_READ && state != SSL_ERROR_WANT_WRITE) {
      const std::string reason = explain_failed_handshake();
      co_await failure_of(send_ciphertext());  // sends the alert
      fail_handshake("the TLS handshake failed: " + reason);
    }
    co_await send_ciphertext();
    if (state != SSL_ERROR_WANT_READ) continue;
    const bool received = co_await receive_ciphertext();
    if (!received) fail_handshake("it left during the TLS handshake");
  }
  if (!used_key()) psk_user_.reset();
  if (!would_pass(*context_))
    fail(EACCES, "it has shown neither a known key nor a valid certificate");
  peer.psk_user = psk_user_;
  if (const X509* certificate = SSL_get0_peer_certificate(ssl_.get()))
    peer.certificate_names = names_in(certificate);
}

bool TlsSession::would_pass(const TlsContext& context) const {
  if (psk_user_) {
    const Secret* key = context.key_of(*psk_user_);
    return key != nullptr &&
           std::ranges::equal(key->bytes(), context_->key_of(*psk_user_)->bytes());
  }
  if (!context.verifies_peers()) return !context.has_keys();
  X509* certificate = SSL_get0_peer_certificate(ssl_.get());
  const CHandle<X509_STORE_CTX, X509_STORE_CTX_free> store_context(allocated(X509_STORE_CTX_new()));
  return certificate != nullptr &&
         X509_STORE_CTX_init(store_context.get(), SSL_CTX_get_cert_store(context.get()),
                             certificate, SSL_get_peer_cert_chain(ssl_.get())) == 1 &&
         X509_STORE_CTX_set_default(store_context.get(), "ssl_client") == 1 &&
         context.verify(store_context.get());
}

// Receives once from the plain transport into OpenSSL's buffer. Returns false at the end of the
// stream.
Task<bool> TlsSession::receive_ciphertext() {
  char* room = nullptr;
  const int size = BIO_nwrite0(network_.get(), &room);
  if (size <= 0) fail(EPROTO, "TLS has stalled");
  const Bytes into(reinterpret_cast<uint8_t*>(room), static_cast<size_t>(size));
  const size_t got = co_await plain_.receive_some(into);
  BIO_nwrite(network_.get(), &room, static_cast<int>(got));
  co_return got != 0;
}

// Sends everything that OpenSSL has written.
// REQUIRES: no other task is in this function. After the handshake, only the sending task calls it.
Task<> TlsSession::send_ciphertext() {
  char* ready = nullptr;
  for (int size = 0; (size = BIO_nread0(network_.get(), &ready)) > 0;) {
    co_await plain_.send_bytes(as_bytes(std::string_view(ready, static_cast<size_t>(size))));
    BIO_nread(network_.get(), &ready, size);
  }
}

// What waits in OpenSSL, decrypted or not, has taken at least as many bytes on the wire.
uint64_t TlsSession::bytes_taken() const {
  return plain_.bytes_taken() - BIO_ctrl_pending(SSL_get_rbio(ssl_.get())) -
         static_cast<uint64_t>(SSL_pending(ssl_.get()));
}

// Decrypts as many records as have arrived, so that requests are still handled in batches.
Task<size_t> TlsSession::receive_some(Bytes into) {
  size_t done = 0;
  ERR_clear_error();
  while (done < into.size()) {
    size_t got = 0;
    const int result = SSL_read_ex(ssl_.get(), &into[done], into.size() - done, &got);
    done += got;
    if (result == 1) continue;
    const int state = SSL_get_error(ssl_.get(), result);
    if (state != SSL_ERROR_WANT_READ && state != SSL_ERROR_ZERO_RETURN)
      fail(EPROTO, "TLS failed: {}", take_openssl_error());
    if (done != 0 || state == SSL_ERROR_ZERO_RETURN) break;
    const bool received = co_await receive_ciphertext();
    if (!received) break;
    ERR_clear_error();  // other connections on this thread may have queued errors
  }
  co_return done;
}

// REQUIRES: `data` fits in one record.
Task<> TlsSession::encrypt(ConstBytes data) {
  DISKPORT_ASSERT(data.size() <= kRecordSize);
  if (BIO_ctrl_get_write_guarantee(SSL_get_wbio(ssl_.get())) < data.size() + kRecordOverhead)
    co_await send_ciphertext();
  for (size_t put = 0; SSL_write_ex(ssl_.get(), data.data(), data.size(), &put) != 1;) {
    if (SSL_want_write(ssl_.get()) == 0) fail(EPIPE, "TLS failed: {}", take_openssl_error());
    co_await send_ciphertext();
  }
}

// Small buffers are copied together to fill a record. Large ones are encrypted without that copy.
Task<> TlsSession::send(std::span<iovec> fragments, More /*more*/) {
  const Buffer record(kRecordSize);
  size_t gathered = 0;
  for (const iovec& fragment : fragments) {
    ConstBytes rest(static_cast<const uint8_t*>(fragment.iov_base), fragment.iov_len);
    while (!rest.empty()) {
      const ConstBytes plaintext = rest.first(std::min(rest.size(), kRecordSize - gathered));
      rest = rest.subspan(plaintext.size());
      if (plaintext.size() == kRecordSize) {
        co_await encrypt(plaintext);
        continue;
      }
      copy_bytes(plaintext, record.bytes().subspan(gathered));
      gathered = (gathered + plaintext.size()) % kRecordSize;
      if (gathered == 0) co_await encrypt(record.bytes());
    }
  }
  if (gathered != 0) co_await encrypt(record.bytes().first(gathered));
  co_await send_ciphertext();
}

Task<> TlsSession::close() {
  SSL_shutdown(ssl_.get());
  co_await send_ciphertext();
}

}  // namespace diskport
