#pragma once

#include <openssl/x509.h>

#include <filesystem>
#include <vector>

#include "io/c_handle.h"

namespace diskport {

// The certificate revocation lists of one file. Thread-safe.
//
// OpenSSL's own check picks one list for each certificate, sets aside those of a partial or
// indirect scope, and cannot tell that from an authority that has no list. Here a certificate that
// is on any list is revoked, and an authority need not have one.
class RevocationLists {
 public:
  RevocationLists() = default;
  // Fails unless all of the file can be read. May block.
  explicit RevocationLists(const std::filesystem::path& path);

  // Returns X509_V_OK, or the reason to refuse a chain that X509_verify_cert() has accepted.
  int judge(X509_STORE_CTX* verified) const;
  bool has_expired_list() const;

 private:
  int judge(X509* certificate, X509* issuer) const;

  std::vector<CHandle<X509_CRL, X509_CRL_free>> lists_;
};

}  // namespace diskport
