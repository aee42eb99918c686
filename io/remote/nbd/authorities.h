#pragma once

#include <filesystem>
#include <optional>

#include "io/local/private_directory.h"
#include "io/remote/remote_options.h"

namespace diskport {

// The directory of certificates for an nbds:// URI. Before version 1.20.2, libnbd verifies a server
// only if it finds ca-cert.pem in such a directory, and otherwise accepts any certificate.
class Authorities {
 public:
  // Takes the directory that the URI names, or else the first of libnbd's usual ones, or else makes
  // one for the authorities that HTTPS would trust. Fails unless it has ca-cert.pem. May block.
  Authorities(const std::string& uri, const RemoteOptions& options);

  const std::filesystem::path& directory() const { return directory_; }

 private:
  std::optional<PrivateDirectory> made_;
  std::filesystem::path directory_;
};

// Whether the URI asks for TLS, and names no pre-shared key.
bool needs_authorities(const std::string& uri);

}  // namespace diskport
