#include "io/remote/s3/aws_file.h"

#include <gtest/gtest.h>

#include "io/base/error.h"

namespace diskport::test {
namespace {

TEST(AwsFile, IsReadAsPeopleWriteIt) {
  const auto sections = parse_aws_file(
      "\xef\xbb\xbf# keys\r\n[ default ] ; mine\r\n  AWS_Access_Key_ID=a#b  # old\r\n"
      "[profile  \"my backup\"]\ns3 =\n\taddressing_style = path\nregion : 'eu-west-1'",
      "config");
  const std::map<std::string, AwsSection> expected{
      {"default", {{"aws_access_key_id", "a#b"}}},
      {"profile my backup",
       {{"s3", ""}, {"s3.addressing_style", "path"}, {"region", "eu-west-1"}}}};
  EXPECT_EQ(sections, expected);
}

TEST(AwsFile, ABadLineIsNamedButNotShown) {
  for (const char* content : {"\nsecret = key", "[default]\nsecret"}) {
    try {
      parse_aws_file(content, "credentials");
      ADD_FAILURE() << content;
    } catch (const Error& error) {
      EXPECT_TRUE(std::string_view(error.what()).starts_with("credentials:2: "));
      EXPECT_EQ(std::string_view(error.what()).find("secret"), std::string_view::npos);
    }
  }
}

}  // namespace
}  // namespace diskport::test
