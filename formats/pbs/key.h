#pragma once

#include "formats/driver/keyring.h"
#include "io/crypto/digest.h"

namespace diskport::pbs {

using Sha256 = std::array<uint8_t, 32>;

Sha256 sha256_of(std::initializer_list<ConstBytes> inputs);

// The key with which a client has encrypted or signed a backup. Thread-safe.
class Key {
 public:
  // REQUIRES: `key` has kGcmKeySize bytes.
  explicit Key(Secret key);

  // Reads a key file, and asks the keyring for its passphrase if it has one. Returns null without
  // that if the file says that its fingerprint is not `wanted`, which may be empty. May block.
  static std::shared_ptr<const Key> load(const std::filesystem::path& path, Keyring& keyring,
                                         const std::string& wanted);
  // Does the same with the file's content.
  static std::shared_ptr<const Key> parse(const std::string& name, std::string_view content,
                                          Keyring& keyring, const std::string& wanted);

  // Whether load() would go on to decode the key. May block.
  static bool may_be_in(const std::filesystem::path& path, const std::string& wanted);

  ConstBytes cipher_key() const { return key_.bytes(); }
  // Returns 64 hexadecimal digits.
  std::string fingerprint() const;
  // Returns the digest that names the encrypted chunk with this plaintext.
  Sha256 digest_of(ConstBytes plaintext) const { return sha256_of({plaintext, id_key_.bytes()}); }
  std::string signature_of(std::string_view canonical_json) const;

 private:
  Secret key_;
  Secret id_key_;
};

// Returns a fingerprint as Proxmox shows it in messages: its first eight bytes, joined by colons.
std::string short_fingerprint(std::string_view fingerprint);

}  // namespace diskport::pbs
