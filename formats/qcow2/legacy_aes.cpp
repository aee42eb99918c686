#include "formats/qcow2/legacy_aes.h"

#include <algorithm>
#include <bitset>

#include "formats/qcow2/tables.h"
#include "io/base/log.h"

namespace diskport::qcow2 {
namespace {

// QEMU uses AES-128, although the specification says 256 bits.
constexpr size_t kLegacyAesKeySize = 16;
constexpr uint64_t kMaxSampledBytes = 8 * kMiB;

std::unique_ptr<SectorCipher> legacy_cipher(ConstBytes passphrase, const std::string& name) {
  Secret key(kLegacyAesKeySize);
  copy_bytes(passphrase.first(std::min(passphrase.size(), key.size())), key.bytes());
  return std::make_unique<SectorCipher>(CipherName{"aes", "cbc-plain64"}, key.bytes(), name);
}

struct EncryptedSample {
  uint64_t first_sector;
  ByteVector bytes;
};

// Returns the first data of the disk, as it is stored.
Task<std::vector<EncryptedSample>> take_samples(Tables& tables) {
  std::vector<EncryptedSample> samples;
  const uint64_t size = tables.header.disk_size();
  for (uint64_t position = 0, room = kMaxSampledBytes; position < size && room != 0;) {
    const Extent extent = co_await tables.map(tables.header.l1_table().offset,
                                              GuestOffset(position), size - position);
    if (extent.kind == Extent::kData) {
      ByteVector bytes(align_down(std::min(extent.length, room), kSectorSize));
      co_await extent.file->read(extent.host, bytes);
      room -= bytes.size();
      if (!is_all_zero(bytes)) samples.push_back({position / kSectorSize, std::move(bytes)});
    }
    position += extent.length;
  }
  co_return samples;
}

// A sector of noise has fewer different bytes than this less than once in 2^70 tries. Every
// partition table, file system and text has sectors with far fewer.
bool is_noise(ConstBytes sector) {
  constexpr size_t kLeastDifferentBytes = 170;
  std::bitset<256> seen;
  for (const uint8_t byte : sector) seen.set(byte);
  return seen.count() >= kLeastDifferentBytes;
}

// What was never encrypted, such as a hole, gives the same block over and over with any key.
bool has_structure(ConstBytes stored, ConstBytes plain) {
  for (size_t at = 0; at < plain.size(); at += kSectorSize) {
    if (is_noise(stored.subspan(at, kSectorSize)) && !is_noise(plain.subspan(at, kSectorSize)))
      return true;
  }
  return false;
}

}  // namespace

Task<std::unique_ptr<SectorCipher>> unlock_legacy_aes(const ImageFiles& files,
                                                      const OpenContext& context,
                                                      const Header& header) {
  const std::string& name = files.file->name();
  log::warning("{}: it uses legacy AES encryption, which is weak; convert it to LUKS", name);
  std::vector<EncryptedSample> samples;
  if (!context.mode.reads_around_damage()) {
    const OpenContext read_only{.cache = context.cache};
    Tables tables(files, read_only, header, nullptr);
    samples = co_await take_samples(tables);
  }
  if (samples.empty()) co_return legacy_cipher(context.keyring->unverifiable(name).bytes(), name);
  std::unique_ptr<SectorCipher> cipher;
  const auto attempt = [&](ConstBytes passphrase) {
    cipher = legacy_cipher(passphrase, name);
    return std::ranges::any_of(samples, [&](const EncryptedSample& sample) {
      Secret plain(sample.bytes.size());
      cipher->decrypt(sample.first_sector, sample.bytes, plain.bytes());
      return has_structure(sample.bytes, plain.bytes());
    });
  };
  context.keyring->unlock(
      name, attempt,
      fmt::format("it gives only noise (if the disk holds nothing else, {})", Remedy::kCopyOut));
  co_return cipher;
}

}  // namespace diskport::qcow2
