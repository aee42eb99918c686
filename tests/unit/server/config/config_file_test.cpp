#include "server/config/config_file.h"

#include <gtest/gtest.h>

#include <fstream>

#include "tests/support/helpers.h"

namespace diskport::test {
namespace {

class ConfigFileTest : public testing::Test {
 protected:
  ConfigFileTest() {
    std::ofstream(directory / "disk.raw") << "data";
    std::ofstream(directory / "keys.psk") << "alice:00112233445566778899aabbccddeeff\n";
    std::filesystem::create_directory(directory / "images");
  }

  Config read(const std::string& text) const {
    std::ofstream(path) << text;
    return read_config_file(path, MissingPaths::kRefuse);
  }

  // Reads an [[export]] table with these further lines.
  ExportConfig read_export(const std::string& name, const std::string& lines = "") const {
    return read("[[export]]\npath = '" + name + "'\n" + lines).exports.at(0);
  }

  // Expects an error that starts with "FILE:" and `place`, and then mentions `cause`.
  void expect_error(const std::string& text, const std::string& place,
                    const std::string& cause) const {
    try {
      read(text);
      ADD_FAILURE() << "accepted: " << text;
    } catch (const Error& error) {
      const std::string message = error.what();
      const std::string start = path.native() + ":" + place + ": ";
      EXPECT_EQ(message.substr(0, start.size()), start);
      EXPECT_NE(message.find(cause, start.size()), std::string::npos) << message;
    }
  }

  const TemporaryDirectory directory;
  const std::filesystem::path path = directory / "diskport.toml";
};

TEST_F(ConfigFileTest, AnEmptyFileGivesTheDefaults) {
  const Config config = read("");
  EXPECT_TRUE(config.exports.empty());
  EXPECT_TRUE(config.fixed.listeners.empty());
  EXPECT_FALSE(config.fixed.metrics);
  EXPECT_EQ(config.fixed.aio, Aio::kIoUring);
  EXPECT_EQ(config.fixed.cache_size, 256 * kMiB);
  EXPECT_EQ(config.limits.connections, 1024U);
  EXPECT_EQ(config.limits.negotiation_time.count(), 10);
  EXPECT_EQ(config.tls.effective_mode(), TlsMode::kOff);
}

TEST_F(ConfigFileTest, ReadsServerOptionsAndLimits) {
  const Config config = read(
      "aio = 'threads'\nmetrics = '[::1]:9100'\n"
      "[limits]\nconnections = 0\ncache-size = '1G'\nnegotiation-seconds = 3");
  EXPECT_EQ(config.fixed.aio, Aio::kThreads);
  EXPECT_EQ(config.fixed.metrics, (ListenAddress{"", "::1", 9100}));
  EXPECT_EQ(config.fixed.cache_size, kGiB);
  EXPECT_EQ(config.limits.connections, 0U);
  EXPECT_EQ(config.limits.negotiation_time.count(), 3);
}

TEST_F(ConfigFileTest, AListenerDefaultsToLoopbackAndTheNbdPort) {
  const Config config =
      read("[[listen]]\n[[listen]]\naddress = '::1'\nport = 1\n[[listen]]\nsocket = 'nbd.sock'");
  ASSERT_EQ(config.fixed.listeners.size(), 3U);
  EXPECT_EQ(config.fixed.listeners[0], (ListenAddress{"", "", 10809}));
  EXPECT_EQ(config.fixed.listeners[1], (ListenAddress{"", "::1", 1}));
  EXPECT_EQ(config.fixed.listeners[2].path, directory / "nbd.sock");
}

TEST_F(ConfigFileTest, AFileIsWritableAndExportedUnderItsOwnName) {
  const ExportConfig file = read_export("disk.raw");
  EXPECT_EQ(file.name, "disk.raw");
  EXPECT_EQ(file.path.shown(), directory / "disk.raw");
  EXPECT_TRUE(file.open.file.writable);
  EXPECT_EQ(file.open.file.cache, CacheMode::kWriteback);
  EXPECT_TRUE(file.exported.discard);
  EXPECT_EQ(file.exported.detect_zeroes, DetectZeroes::kOff);
  EXPECT_FALSE(read_export("disk.raw", "read-only = true").open.file.writable);
  EXPECT_TRUE(read_export("disk.raw", "read-only = false").open.file.writable);
}

TEST_F(ConfigFileTest, ADirectoryIsReadOnlyAndHasNoName) {
  EXPECT_EQ(read_export("images").name, "");
  EXPECT_FALSE(read_export("images").open.file.writable);
  EXPECT_TRUE(read_export("images", "writable = true").open.file.writable);
}

TEST_F(ConfigFileTest, ReadsExportOptions) {
  const ExportConfig config = read_export(
      "disk.raw", "name = ''\nformat = 'raw'\noffset = '1k'\ndiscard = 'off'\nbitmap = ['a', 'b']");
  EXPECT_EQ(config.name, "");
  EXPECT_EQ(config.open.format, "raw");
  EXPECT_EQ(config.exported.offset, 1024U);
  EXPECT_FALSE(config.exported.discard);
  EXPECT_EQ(config.open.selection.bitmaps, (std::vector<std::string>{"a", "b"}));
}

TEST_F(ConfigFileTest, AReadRuleAloneLetsNobodyWrite) {
  const ExportConfig config = read_export("disk.raw", "allow-read = [{ unix-user = 54321 }]");
  ASSERT_EQ(config.access.readers.size(), 1U);
  EXPECT_EQ(config.access.readers[0].unix_user, 54321U);
  EXPECT_TRUE(config.access.writers.empty());
  EXPECT_FALSE(config.open.file.writable);
}

TEST_F(ConfigFileTest, CredentialsRequireTlsAndMayFollowTheRulesThatNeedThem) {
  const Config config = read(
      "[[export]]\npath = 'disk.raw'\nallow-write = [{ psk-user = 'alice' }]\n"
      "[tls]\npsk = 'keys.psk'");
  EXPECT_EQ(config.tls.effective_mode(), TlsMode::kRequire);
  EXPECT_EQ(config.exports.at(0).access.writers.at(0).psk_user, "alice");
}

TEST_F(ConfigFileTest, ASyntaxErrorQuotesItsLine) {
  expect_error("# comment\r\naio = threads\r\n[limits]", "2: aio = threads", "not valid TOML");
}

TEST_F(ConfigFileTest, AnUnknownKeyIsReportedWithTheKnownOnes) {
  expect_error("\nexports = 1", "2: exports", " export");
  expect_error("[limits]\n\nshared = 1", "3: shared", " connections");
}

TEST_F(ConfigFileTest, AValueOfTheWrongTypeNamesItsLineAndKey) {
  expect_error("listen = 1", "1: listen", "table");
  expect_error("[[export]]\npath = 1", "2: path", "string");
  expect_error("[[export]]\npath = ''", "2: path", "empty");
  expect_error("[[export]]\nname = \"a\\u0000\"", "2: name", "NUL");
  expect_error("[[export]]\nread-only = 'true'", "2: read-only", "true or false");
  expect_error("[[export]]\npath = 'disk.raw'\nallow-read = ['x']", "3: allow-read", "rules");
}

TEST_F(ConfigFileTest, AnInvalidValueNamesItsLineAndKey) {
  expect_error("aio = 'posix'", "1: aio", "io_uring");
  expect_error("metrics = 9100", "1: metrics", "ADDRESS:PORT");
  expect_error("[[listen]]\nport = 65536", "2: port", "65535");
  expect_error("[[listen]]\naddress = 'localhost:1'", "2: address", "port");
  expect_error("[limits]\nconnections = -1", "2: connections", "-1");
  expect_error("[limits]\ncache-size = '63k'", "2: cache-size", "64k");
  expect_error("[limits]\nnegotiation-seconds = 0", "2: negotiation-seconds", "from 1");
  expect_error("[tls]\npsk = 'missing.psk'", "2: psk", "missing.psk");
  expect_error("[tls]\ncertificates = 'images'", "2: certificates", "server-cert.pem");
}

TEST_F(ConfigFileTest, RefusesMissingAndContradictoryKeys) {
  const std::string file = "[[export]]\npath = 'disk.raw'\n";
  expect_error("\n[[export]]\nname = 'a'", "2: path", "needs one");
  expect_error("[[listen]]\nsocket = 's'\nport = 1", "1: socket", "no address or port");
  expect_error("[tls]\nmode = 'require'", "1: tls", "credentials");
  expect_error(file + "read-only = true\nwritable = true", "1: export", "contradict");
  expect_error(file + "discard = 'off'\ndetect-zeroes = 'unmap'", "1: export", "discard");
  expect_error(file + file + "name = 'disk.raw'", "5: name", "taken");
}

TEST_F(ConfigFileTest, RefusesRulesThatNoClientCanMatch) {
  const std::string start = "[[export]]\npath = 'disk.raw'\nallow-read = ";
  expect_error(start + "[{ certificate = 'a' }]", "3: certificate", "verify-peer");
  expect_error(start + "[{ psk-user = 'a' }]", "3: psk-user", "psk");
  expect_error(start + "[{ address = '::1', unix-user = 0 }]", "3: unix-user", "two rules");
}

}  // namespace
}  // namespace diskport::test
