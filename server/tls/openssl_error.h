#pragma once

#include <filesystem>
#include <string>

namespace diskport {

// Empties this thread's queue of OpenSSL errors, and returns the first as text.
std::string take_openssl_error();

// Fails with OpenSSL's first queued error unless `is_loaded`. `wanted` says what the file should
// contain.
void require_loaded(bool is_loaded, const std::filesystem::path& path, std::string_view wanted);

}  // namespace diskport
