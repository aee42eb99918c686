#pragma once

#include <openssl/ssl.h>

#include <filesystem>
#include <map>
#include <memory>

#include "io/base/c_handle.h"
#include "io/crypto/secret.h"
#include "server/tls/pem_file.h"
#include "server/tls/revocation_lists.h"
#include "server/tls/tls_config.h"

namespace diskport {

// The server's credentials, and the rules for verifying those of clients. Thread-safe.
class TlsContext {
 public:
  // Returns null if TLS is off. Fails if the options contradict each other or a file is not usable.
  // May block.
  static std::shared_ptr<const TlsContext> load(const TlsConfig& config);
  explicit TlsContext(const TlsConfig& config);
  TlsContext(const TlsContext&) = delete;
  TlsContext& operator=(const TlsContext&) = delete;

  SSL_CTX* get() const { return context_.get(); }
  // Returns the user's pre-shared key, or null if there is no such user.
  const Secret* key_of(const std::string& psk_user) const;
  bool has_keys() const { return !keys_.empty(); }
  bool verifies_peers() const { return verifies_peers_; }
  const PemFile& own_certificates() const { return own_certificates_; }
  // Returns whether a client's chain leads to a trusted authority and has no revoked certificate.
  bool verify(X509_STORE_CTX* store_context) const;

 private:
  void check_certificates(const PemFile& file);
  void load_certificates(const std::filesystem::path& directory);
  void load_authorities(const std::filesystem::path& directory);

  CHandle<SSL_CTX, SSL_CTX_free> context_;
  std::map<std::string, Secret> keys_;
  PemFile own_certificates_;
  RevocationLists revoked_;
  bool verifies_peers_ = false;
};

}  // namespace diskport
