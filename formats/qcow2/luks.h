// Reads and creates the LUKS1 header, whose key slots each hold the master key, encrypted with a
// passphrase.
#pragma once

#include <array>
#include <chrono>

#include "formats/block/data_cipher.h"
#include "formats/qcow2/header.h"
#include "io/crypto/sector_cipher.h"

namespace diskport::qcow2 {

struct LuksSlot {
  bool is_active() const { return state == kActive; }

  static constexpr uint32_t kActive = 0x00ac71f3;
  static constexpr uint32_t kInactive = 0x0000dead;

  Be32 state{};
  Be32 iterations{};
  std::array<uint8_t, 32> salt{};
  Be32 material_sector{};
  Be32 stripes{};
};

struct LuksHeader {
  using Text = std::array<uint8_t, 32>;

  CipherName cipher() const;
  std::string hash() const;

  std::array<uint8_t, 6> magic{};
  Be16 version{};
  Text cipher_name{};
  Text cipher_mode{};
  Text hash_name{};
  Be32 payload_sector{};
  Be32 key_size{};
  std::array<uint8_t, 20> key_digest{};
  std::array<uint8_t, 32> key_digest_salt{};
  Be32 key_digest_iterations{};
  std::array<uint8_t, 40> uuid{};
  std::array<LuksSlot, 8> slots{};
};
static_assert(sizeof(LuksHeader) == 592);

Task<LuksHeader> read_luks_header(File& file, const Header& header);

// Finds the master key with a passphrase from `keyring`, and returns the cipher of the image's
// data.
Task<std::shared_ptr<const DataCipher>> unlock_luks(File& file, const Header& header,
                                                    Keyring& keyring);

struct LuksOptions {
  CipherName cipher;
  size_t key_size = 0;
  std::string hash;
  std::chrono::milliseconds unlock_time{};
};

// Returns a LUKS header followed by its key material, with a new master key in slot 0.
ByteVector make_luks_header(const LuksOptions& luks_options, ConstBytes passphrase,
                            const std::string& file_name);

}  // namespace diskport::qcow2
