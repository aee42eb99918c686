#pragma once

#include <map>
#include <string>
#include <string_view>

namespace diskport {

// The settings of one section, with their keys in lower case. A setting that is indented below
// "s3 =" has the key "s3.NAME".
using AwsSection = std::map<std::string, std::string>;

// Parses one of AWS's credentials and config files. The result has each section under its title,
// such as "default" or "profile backup". A message names the line, and never shows it.
std::map<std::string, AwsSection> parse_aws_file(std::string_view content,
                                                 const std::string& file_name);

}  // namespace diskport
