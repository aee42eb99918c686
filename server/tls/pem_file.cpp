#include "server/tls/pem_file.h"

#include <fmt/chrono.h>
#include <openssl/pem.h>

#include <algorithm>
#include <fstream>
#include <sstream>

#include "io/base/access_advice.h"
#include "io/base/error.h"
#include "server/tls/openssl_error.h"

namespace diskport {
namespace {

std::string date_text(const ASN1_TIME* time) {
  std::tm fields{};
  ASN1_TIME_to_tm(time, &fields);
  return fmt::format("{:%Y-%m-%d %H:%M} UTC", fields);
}

std::string read_text(const std::filesystem::path& path) {
  constexpr std::streamsize kMaxSize = std::streamsize{256} << 20;
  std::ifstream file(path);
  if (!file) fail_to_access(path, "open it", errno);
  std::string text;
  for (std::string chunk(4096, '\0'); file && std::ssize(text) <= kMaxSize;) {
    file.read(chunk.data(), std::ssize(chunk));
    text.append(chunk, 0, static_cast<size_t>(file.gcount()));
  }
  if (!file.eof() || text.find('\0') != std::string::npos) {
    fail(EINVAL,
         "{}: it is not text in PEM form, or cannot be read to its end; convert it with openssl",
         path.native());
  }
  return text;
}

// Returns the PEM block at the start of `text` in the form that OpenSSL accepts: without
// indentation, and with the END marker on a line of its own.
std::string normalized_block(std::string_view text) {
  const size_t end = std::min(text.find("-----END "), text.size());
  const size_t stop =
      std::min(text.find("-----", end + std::string_view("-----END ").size()), text.size());
  std::istringstream lines(
      fmt::format("{}\n{}-----", text.substr(0, end), text.substr(end, stop - end)));
  std::string block;
  for (std::string line; std::getline(lines >> std::ws, line);) block += line + "\n";
  return block;
}

}  // namespace

PemFile::PemFile(std::filesystem::path file) : path(std::move(file)) {
  constexpr std::string_view kBegin = "-----BEGIN ";
  const std::string text = read_text(path);
  for (size_t at = text.find(kBegin), next = 0; at != std::string::npos; at = next) {
    next = text.find(kBegin, at + 1);
    const std::string block = normalized_block(std::string_view(text).substr(at, next - at));
    const std::string_view first_line = std::string_view(block).substr(0, block.find('\n'));
    const CHandle<BIO, BIO_free> input(
        allocated(BIO_new_mem_buf(block.data(), static_cast<int>(block.size()))));
    if (first_line.find("CRL") != std::string_view::npos) {
      revocation_lists.emplace_back(PEM_read_bio_X509_CRL(input.get(), nullptr, nullptr, nullptr));
      require_loaded(revocation_lists.back() != nullptr, path, "whole revocation lists");
    } else if (first_line.find("CERTIFICATE-") != std::string_view::npos) {
      certificates.emplace_back(PEM_read_bio_X509_AUX(input.get(), nullptr, nullptr, nullptr));
      require_loaded(certificates.back() != nullptr, path, "whole certificates");
    }
  }
}

bool PemFile::has_weak_key() const {
  constexpr int kSecurityBitsOfRsa2048 = 112;
  return std::ranges::any_of(certificates, [](const auto& certificate) {
    const EVP_PKEY* key = X509_get0_pubkey(certificate.get());
    return key != nullptr && EVP_PKEY_get_security_bits(key) < kSecurityBitsOfRsa2048;
  });
}

std::string PemFile::validity_problem() const {
  for (const auto& certificate : certificates) {
    const ASN1_TIME* start = X509_get0_notBefore(certificate.get());
    const ASN1_TIME* end = X509_get0_notAfter(certificate.get());
    if (X509_cmp_current_time(end) < 0) {
      return fmt::format("{}: a certificate in it expired on {}; renew it and reload",
                         path.native(), date_text(end));
    }
    if (X509_cmp_current_time(start) > 0) {
      return fmt::format(
          "{}: a certificate in it is not valid until {}; check this machine's clock",
          path.native(), date_text(start));
    }
  }
  return "";
}

}  // namespace diskport
