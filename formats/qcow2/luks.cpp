#include "formats/qcow2/luks.h"

#include <openssl/crypto.h>

#include "io/base/heritage.h"
#include "io/base/text.h"
#include "io/crypto/digest.h"

namespace diskport::qcow2 {
namespace {

constexpr std::string_view kLuksMagic = "LUKS\xba\xbe";
constexpr uint32_t kStripes = 4000;
constexpr uint32_t kMinIterations = 1000;
// This limits how long an image can make unlocking take. It is over ten seconds of work on a fast
// machine, and the usual setting is two.
constexpr uint32_t kMaxIterations = 100'000'000;

std::string text_in(const LuksHeader::Text& field) {
  return std::string(up_to_nul(as_text(field)));
}

uint64_t material_size(const LuksHeader& luks, const LuksSlot& slot) {
  return align_up(uint64_t{luks.key_size} * slot.stripes, kSectorSize);
}

void exclusive_or(ConstBytes with, Bytes target) {
  for (size_t index = 0; index < target.size(); ++index) target[index] ^= with[index];
}

// Mixes all stripes but the last, as LUKS's anti-forensic splitter does. The key is the result XOR
// the last stripe.
Secret mix_stripes(const Digest& hash, ConstBytes stripes, size_t key_size) {
  Secret mix(key_size);
  for (; !stripes.empty(); stripes = stripes.subspan(key_size)) {
    exclusive_or(stripes, mix.bytes());
    for (uint32_t block = 0; block * hash.size() < key_size; ++block) {
      const size_t start = block * hash.size();
      const Bytes chunk = mix.bytes().subspan(start, std::min(hash.size(), key_size - start));
      copy_bytes(hash.of({bytes_of(Be32(block)), chunk}).bytes().first(chunk.size()), chunk);
    }
  }
  return mix;
}

Secret digest_of_key(const LuksHeader& luks, const Digest& hash, ConstBytes key) {
  return hash.pbkdf2(key, luks.key_digest_salt, luks.key_digest_iterations, luks.key_digest.size());
}

SectorCipher slot_cipher(const LuksHeader& luks, const LuksSlot& slot, const Digest& hash,
                         ConstBytes passphrase, const std::string& file_name) {
  return {luks.cipher(), hash.pbkdf2(passphrase, slot.salt, slot.iterations, luks.key_size).bytes(),
          file_name};
}

// Returns the master key, or nothing if the passphrase is not that of this slot.
std::optional<Secret> open_slot(const LuksHeader& luks, const LuksSlot& slot, ConstBytes material,
                                ConstBytes passphrase, const std::string& file_name) {
  const Digest hash(luks.hash(), file_name);
  Secret stripes(material.size());
  slot_cipher(luks, slot, hash, passphrase, file_name).decrypt(0, material, stripes.bytes());
  const size_t last_stripe = size_t{luks.key_size} * (slot.stripes - 1);
  Secret key = mix_stripes(hash, stripes.bytes().first(last_stripe), luks.key_size);
  exclusive_or(stripes.bytes().subspan(last_stripe), key.bytes());
  const Secret digest = digest_of_key(luks, hash, key.bytes());
  if (CRYPTO_memcmp(digest.bytes().data(), luks.key_digest.data(), digest.size()) != 0)
    return std::nullopt;
  return key;
}

// Measures how many PBKDF2 iterations this machine performs in `time`.
uint32_t iterations_for(const Digest& hash, size_t key_size, std::chrono::duration<double> time) {
  constexpr uint32_t kTrial = 20'000;
  const auto start = std::chrono::steady_clock::now();
  hash.pbkdf2(as_bytes("trial"), as_bytes("trial"), kTrial, key_size);
  const double scaled = kTrial * (time / (std::chrono::steady_clock::now() - start));
  return static_cast<uint32_t>(std::clamp<double>(scaled, kMinIterations, kMaxIterations));
}

std::string random_uuid() {
  std::array<uint8_t, 16> bytes{};
  fill_with_random(bytes);
  bytes[6] = (bytes[6] & 0x0f) | 0x40;  // version 4
  bytes[8] = (bytes[8] & 0x3f) | 0x80;  // the variant of RFC 4122
  return uuid_text(bytes);
}

void require_valid_luks(bool holds, const File& file, std::string_view cause) {
  if (!holds)
    fail(EINVAL, "{}: invalid LUKS header: {}; restore the image from a copy", file.name(), cause);
}

}  // namespace

CipherName LuksHeader::cipher() const { return {text_in(cipher_name), text_in(cipher_mode)}; }

std::string LuksHeader::hash() const { return text_in(hash_name); }

Task<LuksHeader> read_luks_header(File& file, const Header& header) {
  const HostRange place = header.luks_header();
  LuksHeader luks;
  require_valid_luks(place.length >= sizeof luks && header.is_valid_table(place, file.size()), file,
                     "it is missing, misaligned or past the file's end");
  co_await file.read(place.offset, writable_bytes_of(luks));
  require_valid_luks(as_text(luks.magic) == kLuksMagic && luks.version == 1, file,
                     "it is not LUKS version 1");
  require_valid_luks(luks.key_size >= 16 && luks.key_size <= 64, file,
                     "the key size is impossible");
  const auto is_sane = [](uint32_t iterations) {
    return iterations != 0 && iterations <= kMaxIterations;
  };
  require_valid_luks(is_sane(luks.key_digest_iterations), file,
                     "the iteration count is 0 or over 100 million");
  for (const LuksSlot& slot : luks.slots) {
    if (!slot.is_active()) continue;
    require_valid_luks(is_sane(slot.iterations), file,
                       "a slot's iteration count is 0 or over 100 million");
    require_valid_luks(
        slot.stripes != 0 && slot.stripes <= kStripes &&
            fits(slot.material_sector * kSectorSize, material_size(luks, slot), place.length),
        file, "a slot's key material lies outside it");
  }
  co_return luks;
}

Task<std::shared_ptr<const DataCipher>> unlock_luks(File& file, const Header& header,
                                                    Keyring& keyring) {
  const LuksHeader luks = co_await read_luks_header(file, header);
  Secret key(luks.key_size);
  fill_with_random(key.bytes());
  // These two fail for an unsupported cipher or hash, before anyone is asked for a passphrase.
  const SectorCipher trial(luks.cipher(), key.bytes(), file.name());
  const Digest hash(luks.hash(), file.name());

  std::vector<std::pair<LuksSlot, ByteVector>> slots;
  for (const LuksSlot& slot : luks.slots) {
    if (!slot.is_active()) continue;
    slots.emplace_back(slot, material_size(luks, slot));
    co_await file.read(header.luks_header().offset + (slot.material_sector * kSectorSize),
                       slots.back().second);
  }
  const auto attempt = [&](ConstBytes passphrase) {
    return std::ranges::any_of(slots, [&](const auto& slot) {
      std::optional<Secret> found =
          open_slot(luks, slot.first, slot.second, passphrase, file.name());
      if (found) key = std::move(*found);
      return found.has_value();
    });
  };
  // An upgrade has no time to derive the key again, and perhaps no passphrase.
  const std::string key_name = "key " + hex_of(luks.key_digest) + hex_of(luks.key_digest_salt);
  if (const std::optional<Heirloom> kept = inherited(key_name)) {
    key = Secret(as_bytes(kept->text));
  } else {
    keyring.unlock(file.name(), attempt);
  }
  auto cipher = std::make_shared<const DataCipher>(
      std::make_unique<SectorCipher>(luks.cipher(), key.bytes(), file.name()),
      DataCipher::Tweak::kHostOffset);
  co_return with_bequest(std::move(cipher), key_name, -1, std::string(as_text(key.bytes())));
}

ByteVector make_luks_header(const LuksOptions& luks_options, ConstBytes passphrase,
                            const std::string& file_name) {
  constexpr uint64_t kMaterialAlignment = 4 * kKiB;
  const Digest hash(luks_options.hash, file_name);
  LuksHeader luks;
  copy_bytes(as_bytes(kLuksMagic), luks.magic);
  luks.version = 1;
  copy_bytes(as_bytes(luks_options.cipher.cipher), luks.cipher_name);
  copy_bytes(as_bytes(luks_options.cipher.mode), luks.cipher_mode);
  copy_bytes(as_bytes(luks_options.hash), luks.hash_name);
  copy_bytes(as_bytes(random_uuid()), luks.uuid);
  luks.key_size = static_cast<uint32_t>(luks_options.key_size);
  uint64_t end = kMaterialAlignment;
  for (LuksSlot& slot : luks.slots) {
    slot.state = LuksSlot::kInactive;
    slot.stripes = kStripes;
    slot.material_sector = static_cast<uint32_t>(end / kSectorSize);
    end += align_up(material_size(luks, slot), kMaterialAlignment);
  }
  luks.payload_sector = static_cast<uint32_t>(end / kSectorSize);

  Secret key(luks_options.key_size);
  fill_with_random(key.bytes());
  fill_with_random(luks.key_digest_salt);
  luks.key_digest_iterations =
      iterations_for(hash, luks.key_digest.size(), luks_options.unlock_time / 8.0);
  copy_bytes(digest_of_key(luks, hash, key.bytes()).bytes(), luks.key_digest);

  LuksSlot& slot = luks.slots[0];
  slot.state = LuksSlot::kActive;
  slot.iterations = iterations_for(hash, key.size(), luks_options.unlock_time);
  fill_with_random(slot.salt);
  Secret stripes(material_size(luks, slot));
  fill_with_random(stripes.bytes());
  const size_t last_stripe = key.size() * (kStripes - 1);
  exclusive_or(mix_stripes(hash, stripes.bytes().first(last_stripe), key.size()).bytes(),
               key.bytes());
  copy_bytes(key.bytes(), stripes.bytes().subspan(last_stripe));

  ByteVector bytes(end);
  copy_bytes(bytes_of(luks), bytes);
  slot_cipher(luks, slot, hash, passphrase, file_name)
      .encrypt(0, stripes.bytes(), Bytes(bytes).subspan(kMaterialAlignment));
  return bytes;
}

}  // namespace diskport::qcow2
