#pragma once

#include <openssl/x509.h>

#include <vector>

#include "server/tls/pem_file.h"

namespace diskport {

// The certificate revocation lists of a certificate directory. Thread-safe.
//
// OpenSSL's own check picks one list for each certificate, sets aside those of a partial or
// indirect scope, and cannot tell that from an authority that has no list. Here a certificate that
// is on any list is revoked, and an authority need not have one.
class RevocationLists {
 public:
  // Takes the file's lists, and warns of those that have expired.
  void add(PemFile& file);

  // Returns X509_V_OK, or the reason to refuse a chain that X509_verify_cert() has accepted.
  int check(X509_STORE_CTX* verified) const;

 private:
  int check(X509* certificate, X509* issuer) const;

  std::vector<CHandle<X509_CRL, X509_CRL_free>> lists_;
};

}  // namespace diskport
