#include "io/base/text.h"

#include <gtest/gtest.h>
#include <rapidcheck/gtest.h>

namespace diskport::test {
namespace {

TEST(Text, PrintableEscapesControlsAndStrayBytesOnly) {
  EXPECT_EQ(printable("disk é\n\x1b[2J"), R"(disk é\x0a\x1b[2J)");
  EXPECT_EQ(printable("\xc2\x9b|\xff|\xc0\xaf|\xed\xa0\x80|\xe2\x82"),
            R"(\xc2\x9b|\xff|\xc0\xaf|\xed\xa0\x80|\xe2\x82)");
  EXPECT_EQ(valid_utf8("a\n\xff"), "a\n\\xff");
}

TEST(Text, PercentEncoding) { EXPECT_EQ(percent_encoded("a/b c?&%\xff"), "a/b%20c%3F%26%25%FF"); }

TEST(Text, AFileNameIsOneComponentThatIsNotHidden) {
  EXPECT_EQ(file_name_for("drive-scsi0.raw"), "drive-scsi0.raw");
  EXPECT_EQ(file_name_for("../a%\n"), "%2E.%2Fa%25%0A");
}

TEST(Text, HumanSizes) {
  EXPECT_EQ(human_size(0), "0 B");
  EXPECT_EQ(human_size(1023), "1023 B");
  EXPECT_EQ(human_size(1536), "1.5 KiB");
  EXPECT_EQ(human_size(UINT64_MAX), "16 EiB");
}

// Escaping does not double a backslash, so text that already looks like an escape cannot come back.
RC_GTEST_PROP(Text, StrayBytesComeBackFromValidUtf8, (const std::string& bytes)) {
  RC_PRE(bytes.find("\\x") == std::string::npos);
  RC_ASSERT(with_stray_bytes(valid_utf8(bytes)) == bytes);
}

RC_GTEST_PROP(Text, PrintableTextNeedsNoFurtherEscaping, (const std::string& bytes)) {
  const std::string text = printable(bytes);
  RC_ASSERT(printable(text) == text);
  for (const char byte : text) RC_ASSERT(static_cast<uint8_t>(byte) >= 0x20 && byte != 0x7f);
}

RC_GTEST_PROP(Text, PercentEncodingCanBeDecoded, (const std::string& bytes)) {
  const std::string text = percent_encoded(bytes);
  RC_ASSERT(text.find_first_of(" ?#&=+") == std::string::npos);
  std::string decoded;
  for (size_t at = 0; at < text.size(); at += text[at] == '%' ? 3 : 1) {
    decoded += text[at] == '%' ? static_cast<char>(std::stoi(text.substr(at + 1, 2), nullptr, 16))
                               : text[at];
  }
  RC_ASSERT(decoded == bytes);
}

TEST(Text, AShellWordIsQuotedOnlyWhereNeeded) {
  EXPECT_EQ(shell_word("dir/a-1.qcow2"), "dir/a-1.qcow2");
  EXPECT_EQ(shell_word(""), "''");
  EXPECT_EQ(shell_word("~a"), "'~a'");
  EXPECT_EQ(shell_word("it's $x"), R"('it'\''s $x')");
}

TEST(Text, WhateverCouldBeASecretIsLeftOutOfAQuotation) {
  EXPECT_EQ(safe_to_quote("path = ftp://a:b/c d@e/f?sig=g"), "path = ftp://e/f");
  EXPECT_EQ(safe_to_quote("https://a:b?c@d/e"), "https://...");
  EXPECT_EQ(safe_to_quote("a=rbd:b/c:key=d"), "a=rbd:b/c");
  EXPECT_EQ(safe_to_quote("a@b?c:d"), "a@b?c:d");
}

}  // namespace
}  // namespace diskport::test
