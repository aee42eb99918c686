#include "server/tls/tls_context.h"

#include <openssl/ssl.h>
#include <openssl/x509v3.h>

#include <algorithm>

#include "io/base/error.h"
#include "io/base/log.h"
#include "io/crypto/secret.h"
#include "server/tls/openssl_error.h"
#include "server/tls/psk_file.h"

namespace diskport {
namespace {

// Without this callback, OpenSSL would prompt at the terminal for an encrypted key's passphrase.
int empty_passphrase(char* /*buffer*/, int /*size*/, int /*is_writing*/, void* /*data*/) {
  return 0;
}

}  // namespace

std::shared_ptr<const TlsContext> TlsContext::load(const TlsConfig& config) {
  if (config.verifies_peers() && config.certificates.empty()) {
    fail(EINVAL,
         "verifying peers needs certificates; give their directory with --tls-certificates, or as "
         "certificates under [tls]");
  }
  if (config.effective_mode() == TlsMode::kOff) return nullptr;
  if (!config.has_credentials())
    fail(EINVAL,
         "TLS needs credentials; give --tls-certificates or --tls-psk, or certificates or psk "
         "under [tls]");
  if (!config.certificates.empty() && !config.psk_file.empty() && !config.verifies_peers()) {
    fail(EINVAL,
         "with both certificates and keys, a client could do without either; add "
         "ca-cert.pem, and leave verify-peer on");
  }
  return std::make_shared<const TlsContext>(config);
}

TlsContext::TlsContext(const TlsConfig& config)
    : context_(allocated(SSL_CTX_new(TLS_server_method()))),
      verifies_peers_(config.verifies_peers()) {
  forbid_core_files();
  SSL_CTX_set_min_proto_version(
      get(), std::max<int>(TLS1_2_VERSION, static_cast<int>(SSL_CTX_get_min_proto_version(get()))));
  // Session resumption is off, so that every client is verified against the current credentials.
  SSL_CTX_set_options(get(),
                      SSL_OP_NO_TICKET | SSL_OP_NO_RENEGOTIATION | SSL_OP_CIPHER_SERVER_PREFERENCE);
  SSL_CTX_set_session_cache_mode(get(), SSL_SESS_CACHE_OFF);
  // OpenSSL treats a pre-shared key as a resumed session, and refuses those without a session ID
  // context when peers are verified.
  constexpr std::string_view kSessionIdContext = "diskport";
  SSL_CTX_set_session_id_context(get(), as_bytes(kSessionIdContext).data(),
                                 kSessionIdContext.size());
  SSL_CTX_set_num_tickets(get(), 0);
  SSL_CTX_set_ciphersuites(
      get(), "TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256");
  SSL_CTX_set_cipher_list(
      get(), "ECDHE+AESGCM:ECDHE+CHACHA20:DHE+AESGCM:kECDHEPSK+CHACHA20:kDHEPSK+AESGCM");
  SSL_CTX_set_dh_auto(get(), 1);
  SSL_CTX_set_default_passwd_cb(get(), empty_passphrase);
  if (!config.psk_file.empty()) keys_ = read_psk_file(config.psk_file);
  if (!config.certificates.empty()) load_certificates(config.certificates);
  if (verifies_peers_) load_authorities(config.certificates);
}

// Warns of certificates that are out of date or have a weak key, and lowers the security level to
// accept a weak key.
void TlsContext::check_certificates(const PemFile& file) {
  if (const std::string problem = file.validity_problem(); !problem.empty())
    log::warning("{}", problem);
  // QEMU and nbdkit accept RSA keys of 1,024 bits, which corresponds to OpenSSL's level 1.
  if (!file.has_weak_key()) return;
  log::warning("{}: it has a weak key; replace that with RSA of 2,048 bits or more",
               file.path.native());
  SSL_CTX_set_security_level(get(), std::min(SSL_CTX_get_security_level(get()), 1));
}

void TlsContext::load_certificates(const std::filesystem::path& directory) {
  own_certificates_ = PemFile(directory / "server-cert.pem");
  check_certificates(own_certificates_);
  const auto& chain = own_certificates_.certificates;
  bool is_loaded = !chain.empty() && SSL_CTX_use_certificate(get(), chain.front().get()) == 1;
  for (size_t index = 1; is_loaded && index < chain.size(); ++index) {
    is_loaded = SSL_CTX_add1_chain_cert(get(), chain[index].get()) == 1;
  }
  require_loaded(is_loaded, own_certificates_.path, "the server's certificate");
  const std::filesystem::path key = directory / "server-key.pem";
  require_loaded(SSL_CTX_use_PrivateKey_file(get(), key.c_str(), SSL_FILETYPE_PEM) == 1 &&
                     SSL_CTX_check_private_key(get()) == 1,
                 key, "that certificate's key, with no passphrase,");
}

void TlsContext::load_authorities(const std::filesystem::path& directory) {
  PemFile authorities(directory / "ca-cert.pem");
  check_certificates(authorities);
  const auto trust = [this](const auto& authority) {
    // This makes OpenSSL parse the extensions now. It would otherwise do so at their first use, and
    // publish them to the other workers in a way that TSan reports as a race.
    X509_check_purpose(authority.get(), -1, 0);
    return X509_STORE_add_cert(SSL_CTX_get_cert_store(get()), authority.get()) == 1;
  };
  require_loaded(
      !authorities.certificates.empty() && std::ranges::all_of(authorities.certificates, trust),
      authorities.path, "the certificates of the authorities that sign clients");
  revoked_.add(authorities);
  SSL_CTX_set_verify(get(), SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, nullptr);
  const auto verify_client = [](X509_STORE_CTX* store_context, void* self) {
    return static_cast<const TlsContext*>(self)->verify(store_context) ? 1 : 0;
  };
  SSL_CTX_set_cert_verify_callback(get(), verify_client, this);

  const std::filesystem::path revoked = directory / "ca-crl.pem";
  std::error_code ignored;
  if (std::filesystem::symlink_status(revoked, ignored).type() ==
      std::filesystem::file_type::not_found)
    return;
  PemFile lists(revoked);
  require_loaded(!lists.revocation_lists.empty(), revoked, "a revocation list");
  revoked_.add(lists);
}

bool TlsContext::verify(X509_STORE_CTX* store_context) const {
  // These are the rules of QEMU and nbdkit: an intermediate authority is trusted without its root,
  // a certificate may be meant for any purpose, and RSA keys have at least 1,024 bits.
  X509_VERIFY_PARAM* rules = X509_STORE_CTX_get0_param(store_context);
  X509_VERIFY_PARAM_set_flags(rules, X509_V_FLAG_PARTIAL_CHAIN);
  X509_VERIFY_PARAM_set_purpose(rules, X509_PURPOSE_ANY);
  X509_VERIFY_PARAM_set_auth_level(rules, 1);
  if (X509_verify_cert(store_context) != 1) return false;
  const int result = revoked_.check(store_context);
  X509_STORE_CTX_set_error(store_context, result);
  return result == X509_V_OK;
}

const Secret* TlsContext::key_of(const std::string& psk_user) const {
  const auto found = keys_.find(psk_user);
  return found == keys_.end() ? nullptr : &found->second;
}

}  // namespace diskport
