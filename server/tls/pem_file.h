#pragma once

#include <openssl/x509.h>

#include <filesystem>
#include <string>
#include <vector>

#include "io/base/c_handle.h"

namespace diskport {

// The certificates and revocation lists in a PEM file. Thread-safe.
//
// OpenSSL silently skips a block that does not begin at the start of a line, and a skipped list
// would let revoked clients in. As in GnuTLS, a block here may begin anywhere.
struct PemFile {
  PemFile() = default;
  // Reads the file, and fails if any certificate or revocation list in it is malformed. May block.
  explicit PemFile(std::filesystem::path file);

  // Returns whether any certificate has a key that is weaker than RSA with 2,048 bits.
  bool has_weak_key() const;
  // Returns a message about the first certificate that has expired or is not valid yet, or "".
  std::string validity_problem() const;

  std::filesystem::path path;
  std::vector<CHandle<X509, X509_free>> certificates;
  std::vector<CHandle<X509_CRL, X509_CRL_free>> revocation_lists;
};

}  // namespace diskport
